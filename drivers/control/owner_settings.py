"""The owner's settings that a command overwrites: saving them, and noticing when they have been lost."""

from drivers.control.writer import PointWriter, same
from drivers.errors import RefusedError
from drivers.profiles.controls import ORIGINAL, RoleControl, Writes
from drivers.profiles.formula import parse_formula
from drivers.records import DeviceRecord


class OwnerSettings:
    """They are saved before the first write, and outlive restarts until a release is confirmed.

    If the store is lost while a command is in force, the device is left holding gridkeel's values. Those settings are
    marked unknown, and stay so until somebody changes them on the device or accepts them.
    """

    def __init__(self, control: RoleControl, writer: PointWriter, record: DeviceRecord) -> None:
        self._control, self._writer, self._record = control, writer, record
        self._commands = control.tables()
        self._release = self._commands.pop("release", {})
        commanded = {name for table in self._commands.values() for name in table}
        self._names = [name for name, text in self._release.items() if text == ORIGINAL and name in commanded]
        self._unknown_record = record.below("unknown")
        self.saved = record.load()
        self._unknown = self._unknown_record.load()  # each with the value that a release leaves in it
        self._examined = bool(self.saved) or not self._names

    def release_table(self) -> Writes:
        table = {name: self.saved.get(name) if text == ORIGINAL else text for name, text in self._release.items()}
        return {name: text for name, text in table.items() if text is not None}

    async def save(self) -> None:
        """Raises RefusedError unless all of them are on the disk."""
        writer = self._writer
        if unsaved := [name for name in self._names if name not in self.saved and writer.defined(name)]:
            await writer.source.reread(unsaved)
            found = {name: value for name in unsaved if (value := writer.value(name)) is not None}
            if unread := [name for name in unsaved if name not in found and not writer.optional(name)]:
                raise RefusedError(f"cannot read the owner's setting of {', '.join(unread)}, so it is left alone")
            if found and not self._record.save(self.saved | found):
                self._record.save(self.saved)  # or the store would save them later, when they may be out of date
                raise RefusedError("the owner's settings cannot be saved to the disk, so the device is left alone")
            self.saved |= found

    def forget(self) -> None:
        """After a confirmed release. The owner may change them before we next take over."""
        if self.saved:
            self.saved = {}
            self._record.save({})

    async def look_for_leftovers(self, ratings: dict[str, float], shortest_lease_s: float) -> None:
        """Before this process first writes: is the device as a command left it, with no settings saved for it?"""
        if self._examined:
            return
        writer = self._writer
        await writer.source.reread(list(filter(self._readable, self._control.written_points())))
        self._examined = True

        def ours(name: str, text: str | float) -> bool:
            value, names = writer.value(name), parse_formula(text).names
            if value is None or names & self._control.varying:
                return value is not None
            return value >= shortest_lease_s if "lease_s" in names else self._holds(name, text, ratings)

        # The marks of a command remain after a clean release too, so they count only if this store has seen none.
        if mark_sets := list(filter(None, map(self._marks, self._commands.values()))):
            marked = any(all(ours(*mark) for mark in marks) for marks in mark_sets)
        else:  # all that is left to go by is a setpoint, which no release clears
            marked = any(
                writer.value(name) for name in self._control.busy_points() - set(self._release) if self._readable(name)
            )
        if not (self._command_in_force(ratings) or (marked and not self._record.exists)):
            return
        for name in filter(self._readable, self._names):
            if any(name in table and ours(name, table[name]) for table in self._commands.values()):
                left = self._control.if_unknown.get(name, writer.value(name) or 0.0)
                fallback = writer.resolve({name: left}, ratings)
                self._unknown |= fallback
                self.saved |= fallback
        if self.saved:
            self._unknown_record.save(self._unknown)
            self._record.save(self.saved)

    def review(self) -> None:
        """While the device is released: an unknown setting that has changed was set by its owner."""
        writer = self._writer
        changed = [name for name, left in self._unknown.items() if not same(writer.value(name), left)]
        if changed := [name for name in changed if writer.value(name) is not None]:
            self._unknown = {name: left for name, left in self._unknown.items() if name not in changed}
            self._unknown_record.save(self._unknown)

    def accept(self) -> None:
        """Take the values that a release leaves in the unknown settings as the owner's."""
        if self._unknown:
            self._unknown = {}
            self._unknown_record.save({})

    def complaint(self) -> str | None:
        if not self._unknown:
            return None
        values = ", ".join(f"{name} = {value:g}" for name, value in self._unknown.items())
        return (
            f"the owner's settings are unknown, because no record of them was found; once released it has {values}. "
            "Change them on the device, or keep them with `gridkeel release SITE --keep-settings`"
        )

    def _command_in_force(self, ratings: dict[str, float]) -> bool:
        fixed = [(name, text) for name, text in self._release.items() if text != ORIGINAL and self._readable(name)]
        return not all(self._holds(name, text, ratings) for name, text in fixed)

    def _marks(self, table: Writes) -> list[tuple[str, str | float]]:
        """The writes of a command that are the same each time, and that the device's timer does not undo."""
        marks = [
            (name, text)
            for name, text in table.items()
            if self._readable(name)
            and self._release.get(name, ORIGINAL) == ORIGINAL
            and not parse_formula(text).names & self._control.varying
        ]
        return marks if any(self._is_telling(*mark) for mark in marks) else []

    def _is_telling(self, name: str, text: str | float) -> bool:
        """A new device has its limits at its ratings and its setpoints at 0 too, so those alone prove nothing."""
        return parse_formula(text).names <= {"lease_s"} and (text != 0 or name in self._control.if_unknown)

    def _holds(self, name: str, text: str | float, ratings: dict[str, float]) -> bool:
        wanted = self._writer.evaluate(text, ratings)
        return wanted is not None and same(self._writer.value(name), self._writer.source.nearest(name, wanted))

    def _readable(self, name: str) -> bool:
        writer = self._writer
        return writer.defined(name) and writer.readable(name) and writer.value(name) is not None
