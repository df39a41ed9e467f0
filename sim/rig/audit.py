"""The soak's invariants, checked against the plant's truth and from outside the daemon."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from controller.settings import DaemonTables
from controller.store.schema import Epoch
from drivers.profiles.catalogue import load_profile
from policies.billing.peaks import PeakTracker
from sim.plant import Command
from sim.rig.rig import Rig
from sim.rig.sight import Reason, Sight
from sim.standins.standin import StandIn

_NEARLY_FULL = 0.05  # of the capacity; a driver counts a battery as full until it has fallen by a few points
_EPOCH_TOLERANCE = 0.02  # of the battery's power rating; it allows for meter noise and lag


class LeaseWatch:
    """A command may stay in force only for a lease after its device last heard from the daemon.

    For most devices only a write counts. Some restart their timer at any request, and no controller can change that.
    A profile may state that its device can hold a full battery only without the timer: that is `holds_untimed`.
    """

    def __init__(self, rig: Rig, device: StandIn, lease_s: float, holds_untimed: bool) -> None:
        self._holds_untimed = holds_untimed
        self._plant, self._device, self._allowed_s = rig.plant, device, lease_s + 2 * rig.cycle_s
        self._writes, self._written_s = 0, rig.plant.time_s
        self.overruns_s: set[float] = set()  # when each such command was last written

    def look(self) -> None:
        now_s, writes, battery = self._plant.time_s, self._device.writes.total(), self._device.battery
        if writes != self._writes:
            self._writes, self._written_s = writes, now_s
        elif battery.command and min(now_s - self._written_s, battery.command_age_s) > self._allowed_s:
            is_held_full = battery.command == Command.power(0.0) and battery.soc > battery.spec.max_soc - _NEARLY_FULL
            if not (self._holds_untimed and is_held_full):
                self.overruns_s.add(self._written_s)


class Audit:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._site = rig, rig.site_file.site
        self._closed: dict[int, Epoch] = {}
        self._lost: list[str] = []
        self._leases = list(_lease_watches(rig))
        rig.observers += [watch.look for watch in self._leases]
        self.sight = Sight(rig)
        # These two are set by `violations`. An excused epoch is listed with its error in kW.
        self.exact_epochs = 0
        self.excused: dict[Reason, list[float]] = {}

    def read_store(self) -> None:
        """Whatever the store once showed as closed must stay as it was, and its peaks must cover those epochs."""
        epochs = {epoch.start_s: epoch for epoch in self._rig.record.epochs()}
        changed = [start_s for start_s, epoch in self._closed.items() if epochs.get(start_s) != epoch]
        self._lost += [f"{_when(start_s)}: a closed epoch was lost or changed" for start_s in changed]
        self._closed = epochs
        if not epochs:
            return
        tracker, last_s = PeakTracker(self._site), max(epochs)
        for epoch in epochs.values():
            if 2 * epoch.metered_s >= epoch.seconds:
                tracker.record(epoch.start_s, epoch.import_kw, epoch.seconds, epoch.grid_kvar)
        stored_kw = self._rig.record.peaks_kw()
        for window, peak_kw in zip(self._site.tariff.demand, tracker.peaks_kw(last_s), strict=True):
            if stored_kw.get(window.name, 0.0) < peak_kw - 1e-6:
                self._lost.append(f"{_when(last_s)}: the peak of {peak_kw:.2f} kW in {window.name} was lost")

    def violations(self) -> list[str]:
        self.read_store()
        truth = self._rig.plant.truth
        return [
            *map(str, truth.breaches),
            *(
                f"{_when(at_s)}: a command outlived its lease"
                for watch in self._leases
                for at_s in sorted(watch.overruns_s)
            ),
            *self._lost,
            *self._wrong_epochs(),
        ]

    def _wrong_epochs(self) -> Iterator[str]:
        hours = self._site.hold_s / 3600
        tolerance_kwh = _EPOCH_TOLERANCE * self._site.battery.max_discharge_kw * hours
        self.exact_epochs, self.excused = 0, defaultdict(list)
        for true in self._rig.plant.truth.epochs:
            epoch = self._closed.get(int(true.start_s))
            recorded_kwh = epoch.import_kwh - epoch.export_kwh if epoch else 0.0
            error_kwh = recorded_kwh - true.grid_kw * hours
            if epoch and abs(error_kwh) <= tolerance_kwh:
                self.exact_epochs += 1
                continue
            allowed_kwh = tolerance_kwh
            for doubt in self.sight.doubts(true.start_s, true.start_s + self._site.hold_s):
                allowed_kwh += doubt.over_kwh if error_kwh > 0 else doubt.under_kwh
                if abs(error_kwh) <= allowed_kwh and (epoch or doubt.reason is Reason.UNMETERED):
                    self.excused[doubt.reason].append(abs(error_kwh) / hours)
                    break
            else:
                recorded = f"was recorded as {recorded_kwh / hours:.2f} kW" if epoch else "is missing"
                allowed = f"the readings leave {allowed_kwh / hours:.2f} kW open"
                yield f"{_when(true.start_s)}: an epoch of {true.grid_kw:.2f} kW {recorded}; {allowed}"


def _lease_watches(rig: Rig) -> Iterator[LeaseWatch]:
    """For the stand-ins whose profiles claim a timer, each with the longest lease that its profile allows."""
    wanted_s = DaemonTables(rig.site_file).daemon.command_lease_s
    for table in rig.standins.devices:
        control = load_profile(table["profile"]).battery
        if "battery" in table["roles"] and control and control.has_timer:
            device = rig.standins[table["name"]]
            lease_s = control.timer_s or max(wanted_s, control.min_lease_s if device.flash else 0.0)
            yield LeaseWatch(rig, device, lease_s, holds_untimed=bool(control.full))


def _when(at_s: float) -> str:
    return f"{datetime.fromtimestamp(at_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
