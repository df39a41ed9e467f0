from dataclasses import replace
from datetime import date

from controller.status.document import DeviceState, Health, Period, SiteFacts, Status, as_json
from controller.status.text import status_text
from drivers.capabilities import Wear
from tests.support.sites import make_site


def test_each_device_shows_its_flash_writes_and_the_life_that_they_imply():
    wears = {"busy": Wear(1200, 8.0, "mode", 800, 100_000, 2.74), "new": Wear(3, 0.1, "mode", 2, 100_000, None)}
    devices = [DeviceState(name, "sunspec", (), True, True, None, wears.get(name)) for name in (*wears, "meter")]
    status = Status(site=SiteFacts.of(make_site()), time=None, health=Health.OK, summary="", devices=tuple(devices))
    busy, new = (line.strip() for line in status_text(as_json(status)).splitlines() if "flash" in line)
    assert busy.startswith("busy: 1,200 writes")
    assert busy.endswith("its life is 2.7 years")
    assert new.startswith("new: 3 writes")
    assert "too early" in new


def test_the_saving_says_when_it_leaves_steering_out():
    period = Period(date(2026, 3, 1), date(2026, 3, 31), date(2026, 3, 1), 1.0, 90.0, 100.0, 10.0, 0.0)
    for steers in (True, False):
        site = replace(SiteFacts.of(make_site()), steers=steers)
        status = Status(site=site, time=None, health=Health.OK, summary="", period=period)
        assert ("steering cars and loads saves is not counted" in status_text(as_json(status))) == steers
