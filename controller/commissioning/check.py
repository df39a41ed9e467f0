"""The steps of `gridkeel check`, and how they are shown."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller.alarms import Alarms
from controller.alerts.destinations import alert_destinations
from controller.clock import Clock
from controller.commissioning import pulse
from controller.commissioning.findings import Finding, Verdict, examine
from controller.commissioning.outlet_findings import examine_outlets
from controller.commissioning.phase_findings import examine_phases
from controller.feeds.todays_prices import todays_prices
from controller.installation import Installation
from controller.lock import exclusive
from controller.store.reader import StoreReader
from drivers.capabilities import Ability, DeviceStatus, Equipment, Readings, VolatileMemory
from drivers.equipment.steered import SteeredDevices
from drivers.recording.recorder import Recorder
from policies.contract.policy_file import read_policy
from policies.errors import InputError
from policies.readers.feeds.keys import MARKET_KINDS
from policies.readers.feeds.loading import load_feeds

_COLOURS = {Verdict.OK: "green", Verdict.NOTE: "yellow", Verdict.FAIL: "bold red"}
_ESSENTIAL = ("grid_kw", "pv_kw", "battery_kw", "soc", "genset_kw")


class Check:
    def __init__(self, installation: Installation, clock: Clock, recorder: Recorder | None = None) -> None:
        self._installation, self._clock, self._recorder = installation, clock, recorder
        self._console = Console(markup=False, highlight=False, emoji=False)
        self.failures = 0

    def site_file(self) -> None:
        file = self._installation.file
        feeds = load_feeds(file)
        self._installation.tables.validate()
        alert_destinations(file, self._installation.tables.alerts)
        self._show([Finding(Verdict.OK, f"{file.path} is valid")])
        self._show(Finding(Verdict.NOTE, warning) for warning in file.warnings)
        self._show([self._policy()])
        if prices := todays_prices(file, feeds, self._clock.wall_s()):
            self._console.print(str(prices), soft_wrap=True)
        elif any(config.is_fetched and config.kind in MARKET_KINDS for config in self._installation.tables.feeds):
            self._show([Finding(Verdict.NOTE, "there are no prices for today yet; `gridkeel fetch` asks for them now")])

    async def devices(self, seconds: float) -> None:
        """Read everything, and write nothing: neither to a device nor to the disk."""
        installation, memory = self._installation, VolatileMemory()
        async with installation.equipment(self._clock, VolatileMemory(self._stored), read_only=True) as equipment:
            if self._recorder:
                self._recorder.attach(equipment.devices, "check")
            alarms = Alarms(self._clock.wall_s)
            control = installation.control(equipment.offers, memory, alarms, shadow=True)
            self._console.print(f"Reading the devices for {seconds:g} s")
            async with installation.steered(equipment.assembly, self._clock, memory, read_only=True) as steered:
                seen = await self._survey(equipment, steered, seconds)
                outlet_findings = list(examine_outlets(installation.site, installation.wiring, steered))
            self._console.print(_device_table(equipment.status()))
            self._show(_troubles(equipment.status(), Ability.BATTERY_COMMAND in equipment.offers))
            self._show(Finding(Verdict.NOTE, alarm.message) for alarm in alarms.active)
            if control.commands_battery and Ability.BATTERY_COMMAND not in equipment.offers:
                self._show([Finding(Verdict.NOTE, "no device takes battery commands, so only --shadow can run")])
        self._show(examine(installation.site, seen, installation.settings.check_energy_balance))
        self._show(examine_phases(installation.site, seen))
        self._show(outlet_findings)

    async def pulse(self) -> None:
        installation, alarms = self._installation, Alarms(self._clock.wall_s)
        if not installation.site.has_battery:
            raise InputError("--pulse needs a battery")
        if installation.site.islanded:
            raise InputError("--pulse needs a grid: here the battery forms the grid, and takes no command")
        # The store keeps the owner's settings, in case this process dies before it restores them.
        with exclusive(installation.file, "stop it before a pulse"), closing(installation.store(alarms)) as store:
            async with installation.equipment(self._clock, store) as equipment:
                if self._recorder:
                    self._recorder.attach(equipment.devices, "pulse")
                installation.control(equipment.offers, store, alarms)  # refuses devices that cannot run the site
                self._console.print(f"Pulsing the battery, which takes about {pulse.DURATION_S:g} s")
                self._show(await pulse.Pulse(installation, equipment, self._clock).run())

    def _stored(self, key: str) -> str | None:
        """What the daemon has saved about the devices, such as its count of their writes."""
        try:
            return StoreReader(self._installation.file.store_path).recall(key)
        except InputError:
            return None

    async def _survey(self, equipment: Equipment, steered: SteeredDevices, seconds: float) -> list[Readings]:
        clock, seen = self._clock, []
        wait_s, start_s = self._installation.device_wait_s(clock), clock.monotonic_s()
        while True:
            now_s = clock.monotonic_s()
            await steered.poll(wait_s)
            seen.append(await equipment.read(wait_s))
            if now_s - start_s >= seconds:
                return seen
            await clock.sleep_until(now_s + min(self._installation.settings.cycle_s, seconds))

    def _policy(self) -> Finding:
        file = self._installation.file
        try:
            if not file.policy_path.exists():
                return Finding(Verdict.NOTE, "there is no policy yet, so a safe rule runs until train-policy makes one")
            trained = read_policy(file.policy_path, file.site)
        except (InputError, OSError) as error:
            return Finding(Verdict.NOTE, f"{error}; until then a safe rule runs")
        if trained.stale_after_s is not None and self._clock.wall_s() > trained.stale_after_s:
            return Finding(Verdict.NOTE, f"the {trained.method} policy is stale; run train-policy")
        return Finding(Verdict.OK, f"the {trained.method} policy fits this site")

    def _show(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.failures += finding.verdict is Verdict.FAIL
            line = Text.assemble((f"{finding.verdict:<5}", _COLOURS[finding.verdict]), finding.text)
            self._console.print(line, soft_wrap=True)


def _device_table(devices: Iterable[DeviceStatus]) -> Table:
    table = Table("Device", "Profile", "Firmware", "Signal", "Value", box=None, padding=(0, 2, 0, 0))
    table.columns[-1].justify = "right"
    for device in devices:
        heading = [device.name, device.profile, (device.firmware or "") if device.online else "offline"]
        shown = [(name, sample) for name, sample in device.signals.items() if sample or name in _ESSENTIAL]
        for name, sample in shown or [("", None)]:
            value = "unknown" if sample is None else f"{sample.value:.1%}" if name == "soc" else f"{sample.value:.2f}"
            table.add_row(*map(Text, [*heading, name, value]))
            heading = ["", "", ""]
    return table


def _troubles(devices: Iterable[DeviceStatus], commanded: bool) -> Iterator[Finding]:
    for device in devices:
        yield from (Finding(Verdict.FAIL, f"{device.name}: {alarm.message}") for alarm in device.alarms)
        unknown = [name for name, sample in device.signals.items() if sample is None and name in _ESSENTIAL]
        if unknown and not device.alarms:
            advice = "if it reports rarely, try more --seconds"
            yield Finding(Verdict.FAIL, f"{device.name}: no current value for {', '.join(unknown)}; {advice}")
        if device.wear:
            yield Finding(Verdict.NOTE, f"{device.name}: {device.wear}")
        if commanded and "battery" in device.roles and device.online and device.lease_s is None:
            advice = (
                "if the gateway loses power, the last command stays in force; so set the device's own limits of "
                "charge too, and see daemon.unreachable_s"
            )
            yield Finding(Verdict.NOTE, f"{device.name} has no command timer that can be relied on: {advice}")
