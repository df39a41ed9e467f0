"""The sums of the epoch that is still running."""

from dataclasses import dataclass, field

from controller.accounts.odometer import Stretch
from controller.control.cycle import Flows
from controller.store.schema import Epoch

_SAMPLED = ("battery_kw", "pv_kw", "genset_kw", "setpoint_kw", "net_kw")


@dataclass(slots=True)
class OpenEpoch:
    start_s: int
    seconds: int
    metered_s: float = 0.0
    net_kwh: float = 0.0
    export_kwh: float = 0.0
    # For each of `_SAMPLED`: kW × seconds, and the seconds in which it was known.
    sums: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0] for _ in _SAMPLED])
    soc: float | None = None
    cap_kw: float | None = None
    genset_s: float = 0.0

    @property
    def end_s(self) -> int:
        return self.start_s + self.seconds

    @property
    def import_kwh(self) -> float:
        return max(self.net_kwh + self.export_kwh, 0.0)

    def add(self, stretch: Stretch, flows: Flows, setpoint_kw: float | None, genset_runs: bool) -> None:
        """Take this epoch's share of `stretch`."""
        seconds = min(stretch.end_s, self.end_s) - max(stretch.start_s, self.start_s)
        if seconds <= 0 or stretch.net_kwh is None:
            return
        share = seconds / (stretch.end_s - stretch.start_s)
        self.metered_s += seconds
        self.net_kwh += share * stretch.net_kwh
        self.export_kwh += share * stretch.export_kwh
        if not stretch.seen:
            return
        self.genset_s += seconds * genset_runs
        net_kw = None
        if flows.net_kw is not None and flows.battery_kw is not None:
            net_kw = share * stretch.net_kwh * 3600 / seconds + flows.battery_kw + (flows.genset_kw or 0.0)
        powers_kw = (flows.battery_kw, flows.pv_kw, flows.genset_kw, setpoint_kw, net_kw)
        for pair, power_kw in zip(self.sums, powers_kw, strict=True):
            if power_kw is not None:
                pair[0] += power_kw * seconds
                pair[1] += seconds

    def closed(self) -> Epoch:
        battery_kw, pv_kw, genset_kw, setpoint_kw, net_kw = (
            total / seconds if 2 * seconds >= self.seconds else None for total, seconds in self.sums
        )
        # With PV unknown, net demand is still right, and stands as the load.
        load_kw, pv_kw = (None, pv_kw) if net_kw is None else (net_kw + (pv_kw or 0.0), pv_kw or 0.0)
        return Epoch(
            self.start_s,
            self.seconds,
            min(round(self.metered_s, 3), self.seconds),
            self.import_kwh,
            max(self.import_kwh - self.net_kwh, 0.0),
            load_kw,
            pv_kw,
            battery_kw,
            genset_kw,
            setpoint_kw,
            self.soc,
            self.cap_kw,
            None if genset_kw is None else self.genset_s,
        )
