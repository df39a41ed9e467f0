"""The sums of the epoch that is still running."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from controller.accounts.odometer import MeteredSpan
from controller.control.cycle import Flows, value_of
from controller.store.schema import Epoch
from drivers.capabilities import Readings

# The first release saves and reads the sums as a list, in this order. Never add to it.
_LISTED_SUMS = ("battery_kw", "pv_kw", "genset_kw", "setpoint_kw", "net_kw")


@dataclass(slots=True)
class OpenEpoch:
    """The names of the fields and of the sums are saved in the store, so they must not change."""

    start_s: int
    seconds: int
    metered_s: float = 0.0
    net_kwh: float = 0.0  # import less export
    export_kwh: float = 0.0
    # For each power, by name: kW × seconds, and the seconds in which it was known.
    sums: dict[str, tuple[float, float]] = field(default_factory=dict)
    soc: float | None = None
    cap_kw: float | None = None
    genset_s: float = 0.0

    def saved(self) -> dict[str, Any]:
        """JSON for the store. The sums are also listed by position, so that a site can go back to the first release."""
        listed = [self.sums.get(name, (0.0, 0.0)) for name in _LISTED_SUMS]
        return {"epoch": asdict(self) | {"sums": listed}, "named_sums": self.sums}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        named = saved.get("named_sums") or dict(zip(_LISTED_SUMS, saved["epoch"]["sums"], strict=True))
        epoch = cls(**saved["epoch"])
        epoch.sums = {name: (total, seconds) for name, (total, seconds) in named.items()}
        return epoch

    @property
    def end_s(self) -> int:
        return self.start_s + self.seconds

    @property
    def import_kwh(self) -> float:
        # A correction from the counters can take back more export than this epoch had. The rest was import.
        return max(self.net_kwh + self.export_kwh, self.net_kwh, 0.0)

    def add(
        self, span: MeteredSpan, readings: Readings, flows: Flows, setpoint_kw: float | None, genset_runs: bool
    ) -> None:
        """Take this epoch's share of `span`."""
        seconds = min(span.end_s, self.end_s) - max(span.start_s, self.start_s)
        if seconds <= 0 or span.net_kwh is None:
            return
        share = seconds / (span.end_s - span.start_s)
        self.metered_s += seconds
        self.net_kwh += share * span.net_kwh
        self.export_kwh += share * span.export_kwh
        if not span.seen:
            return
        self.genset_s += seconds * genset_runs
        powers_kw = {
            "battery_kw": flows.battery_kw,
            "pv_kw": flows.pv_kw,
            "genset_kw": flows.genset_kw,
            "controlled_kw": flows.controlled_kw,
            "setpoint_kw": setpoint_kw,
            "grid_kvar": value_of(readings.grid_kvar),
            "allowed_charge_kw": value_of(readings.max_charge_kw),
            "allowed_discharge_kw": value_of(readings.max_discharge_kw),
        }
        if flows.net_kw is not None and flows.battery_kw is not None:
            # Policies learn from this, so it leaves out the load that gridkeel steers itself.
            grid_kw = share * span.net_kwh * 3600 / seconds
            powers_kw["net_kw"] = grid_kw + flows.battery_kw + (flows.genset_kw or 0.0) - flows.controlled_kw
        for name, power_kw in powers_kw.items():
            if power_kw is not None:
                total, known_s = self.sums.get(name, (0.0, 0.0))
                self.sums[name] = total + power_kw * seconds, known_s + seconds

    def closed(self) -> Epoch:
        net_kw, pv_kw, genset_kw = self._mean_kw("net_kw"), self._mean_kw("pv_kw"), self._mean_kw("genset_kw")
        if genset_kw is None and self.genset_s:  # however little of the epoch was seen, that fuel was burnt
            total, known_s = self.sums.get("genset_kw", (0.0, 0.0))
            genset_kw = total / known_s if known_s else None
        load_kw = None
        if net_kw is not None:
            pv_kw = pv_kw or 0.0  # with PV unknown, net demand is still right, and stands as the load
            load_kw = net_kw + pv_kw
        return Epoch(
            start_s=self.start_s,
            seconds=self.seconds,
            metered_s=min(round(self.metered_s, 3), self.seconds),
            import_kwh=self.import_kwh,
            export_kwh=max(self.import_kwh - self.net_kwh, 0.0),
            load_kw=load_kw,
            pv_kw=pv_kw,
            battery_kw=self._mean_kw("battery_kw"),
            genset_kw=genset_kw,
            setpoint_kw=self._mean_kw("setpoint_kw"),
            soc=self.soc,
            cap_kw=self.cap_kw,
            grid_kvar=self._mean_kw("grid_kvar"),
            allowed_charge_kw=self._mean_kw("allowed_charge_kw"),
            allowed_discharge_kw=self._mean_kw("allowed_discharge_kw"),
            controlled_kw=self._mean_kw("controlled_kw"),
            genset_s=None if genset_kw is None else self.genset_s,
        )

    def _mean_kw(self, name: str) -> float | None:
        """None if this power was known for less than half of the epoch."""
        total, known_s = self.sums.get(name, (0.0, 0.0))
        return total / known_s if 2 * known_s >= self.seconds else None
