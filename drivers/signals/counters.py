"""Cleaning lifetime energy counters, which on real devices drop to zero, jump and restart."""

from drivers.capabilities import Sample
from drivers.records import DeviceRecord

_RESOLUTION_KWH = 0.25  # coarse counters step by 0.1 kWh, and some signals add two of them
_UPDATE_LAG_S = 300.0  # a device may bring its counter up to date this rarely
_LASTING_S = 300.0  # a new level that holds this long is a reset or a new meter, not a glitch


class Counter:
    """Accepts a step only if a power of `limit_kw` could have made it.

    If the counter jumps and stays at its new level, counting goes on from there, and the jump adds no energy.
    """

    def __init__(self, record: DeviceRecord) -> None:
        self._record = record
        self._offset_kwh = record.load().get("offset_kwh", 0.0)
        self._good: Sample | None = None
        self._changed_at_s = 0.0
        self._fell = False  # below the good sample, since that was taken
        self.rebases = 0
        self._suspects: tuple[Sample, Sample] | None = None  # the first and the latest sample since a jump

    def clean(self, raw: Sample, limit_kw: float) -> Sample | None:
        good = self._good
        self._fell |= good is not None and raw.value < good.value
        if raw.value <= 0.0 and (good is None or good.value > 0.0):
            return None  # a device that is waking up reports 0; a counter that really restarted soon rises above it
        if good is None or _could_follow(good, raw, limit_kw, good.at_s - self._changed_at_s):
            # One that was still near zero may have started again and caught up, so it says nothing of that time.
            if good and self._fell and _could_follow(Sample(0.0, good.at_s), raw, limit_kw, 0.0):
                self.rebases += 1
            return self._accept(raw)
        first, latest = self._suspects or (raw, raw)
        if not _could_follow(latest, raw, limit_kw, _UPDATE_LAG_S):
            first = raw
        self._suspects = (first, raw)
        if raw.at_s - first.at_s < _LASTING_S:
            return None
        self._offset_kwh += good.value - first.value
        self.rebases += 1
        self._record.save({"offset_kwh": self._offset_kwh})
        return self._accept(raw)

    def _accept(self, raw: Sample) -> Sample:
        if self._good is None or raw.value != self._good.value:
            self._changed_at_s = raw.at_s
        self._good, self._suspects, self._fell = raw, None, False
        return Sample(raw.value + self._offset_kwh, raw.at_s)


def _could_follow(before: Sample, after: Sample, limit_kw: float, unchanged_s: float) -> bool:
    hours = (after.at_s - before.at_s + min(unchanged_s, _UPDATE_LAG_S)) / 3600.0
    return 0.0 <= after.value - before.value <= limit_kw * hours + _RESOLUTION_KWH
