"""Making a device's control points hold given values, with as few writes as will do."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from drivers.capabilities import Clock
from drivers.control.budget import FlashWear
from drivers.errors import BusyError, RefusedError
from drivers.profiles.controls import Requirement, RoleControl, Writes
from drivers.profiles.formula import parse_formula
from drivers.profiles.schema import Profile
from drivers.source import PointSource

_OPTIONAL_TRIES = 3  # an optional point that has not kept this many writes is given up on


@dataclass(frozen=True, slots=True)
class Intent:
    """What the writes that follow are for."""

    control: RoleControl
    table: Writes
    quantities: dict[str, float]
    names: list[str]  # the points of `table` that are written
    is_release: bool = False


class PointWriter:
    def __init__(self, source: PointSource, profile: Profile, wear: FlashWear, clock: Clock) -> None:
        self.source, self.wear, self._clock = source, wear, clock
        self.read_back_delay_s = profile.read_back_delay_s
        self._points = {name: places[0] for name, places in profile.points.items()}
        self.announce: Callable[[Intent], None] = lambda _: None  # a recording listens here
        self._not_kept: Counter[str] = Counter()
        self.declined: set[str] = set()  # optional points that the device would not take
        self._written: dict[str, tuple[float | None, float]] = {}  # None: the write may or may not have landed

    def forget(self) -> None:
        """Go by what the device says from now on, not by what was written."""
        self._written.clear()
        self.declined.clear()
        self._not_kept.clear()

    def value(self, name: str) -> float | None:
        sample = self.source.sample(name)
        return sample.value if sample else None

    def defined(self, name: str) -> bool:
        return name in self._points

    def optional(self, name: str) -> bool:
        return name not in self._points or self._points[name].optional

    def readable(self, name: str) -> bool:
        return self._points[name].readable or self._points[name].shown_by is not None

    def shown_by(self, name: str) -> str:
        """The point that reads this one back."""
        return self._points[name].shown_by or name

    def scale(self, name: str) -> float:
        return abs(self._points[name].scale) if name in self._points else 1.0

    def held(self, name: str) -> float | None:
        """What the point holds: the value that we wrote, until the device has had time to report its own."""
        written = self._written.get(name)
        sample = self.source.sample(self.shown_by(name)) if self.readable(name) else None
        if sample and (written is None or sample.at_s >= written[1] + self.read_back_delay_s):
            return sample.value
        if written and self.readable(name) and self.source.emptied_since(name, written[1] + self.read_back_delay_s):
            return None
        return written[0] if written else None

    def overwritten(self, names: Iterable[str]) -> list[str]:
        """The points among `names` that no longer hold what we wrote, as a rival controller would cause.

        Optional points are left out, because some devices acknowledge writes to them and store nothing.
        """
        written = ((name, self._written.get(name, (None,))[0]) for name in names)
        changed = [name for name, value in written if value is not None and not same(self.held(name), value)]
        self._not_kept.update(filter(self.optional, changed))
        self.declined.update(name for name, tries in self._not_kept.items() if tries >= _OPTIONAL_TRIES)
        return [name for name in changed if not self.optional(name)]

    def unmet(self, requirements: Iterable[Requirement]) -> str | None:
        for requirement in requirements:
            value = self.value(requirement.point)
            if value is not None and not requirement.met_by(value):
                return f"{requirement.point} is {value:g}: {requirement.otherwise}"
        return None

    def evaluate(self, text: str | float, quantities: dict[str, float]) -> float | None:
        return parse_formula(text).evaluate(lambda key: quantities[key] if key in quantities else self.value(key))

    def resolve(self, table: Writes, quantities: dict[str, float]) -> dict[str, float]:
        """The table's values as the device would store them."""
        values = {}
        for name, text in table.items():
            if name in self.declined or (self.optional(name) and not self.source.has(name)):
                continue
            if (value := self.evaluate(text, quantities)) is None:
                raise RefusedError(f"{name} is worked out from {text}, which is unknown")
            values[name] = self.source.nearest(name, value)
        return values

    def changes(self, values: dict[str, float], commit: Collection[str], anyway: Collection[str] = ()) -> list[str]:
        """The points to write: those that differ, those in `anyway`, and with any of them the `commit` points."""
        changed = {name for name, value in values.items() if name in anyway or not same(self.held(name), value)}
        return [name for name in values if name in changed or (changed and name in commit)]

    async def write(self, values: dict[str, float], names: list[str], insist: bool = False) -> None:
        """Write `names` in order, and stop at the first failure. Unless we `insist`, optional points may be refused."""
        for batch in self.source.batches(names):
            self._written |= dict.fromkeys(batch, (None, self._clock()))
            self.wear.spend(batch)
            try:
                await self.source.write({name: values[name] for name in batch})
            except RefusedError as refusal:
                for name in batch:
                    del self._written[name]
                if isinstance(refusal, BusyError) or insist or not all(map(self.optional, batch)):
                    raise type(refusal)(f"writing {', '.join(batch)}: {refusal}", refusal.code) from None
                self.declined.update(batch)
            else:
                self._written |= {name: (values[name], self._clock()) for name in batch}


def same(held: float | None, wanted: float) -> bool:
    return held is not None and abs(held - wanted) <= 1e-9 * max(1.0, abs(wanted))
