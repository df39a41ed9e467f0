"""Lists the series in a table and what their headers and labels say of them."""

import re
from dataclasses import dataclass

import numpy as np

from policies.arrays import Ints
from policies.errors import InputError
from policies.history import vocabulary as words
from policies.history.layouts.day_rows import Slots
from policies.history.limits import MAX_CHANNELS
from policies.history.options import StampPlace
from policies.history.tables.numbers import holds_numbers
from policies.history.tables.row_times import RowTimes
from policies.history.tables.table import Column, Table
from policies.history.vocabulary import UNITS, Role, Unit, fold, role_of, unit_of, units_in

_SERIES_HEADER = re.compile(
    r"register|channel|entity|direction|richt|suffix|categor|obis|sensor|stream|flow|^(series|type|name)$"
)


@dataclass(frozen=True)
class Convention:
    """What a portal leaves unsaid in its files. It is known by how its header row begins."""

    portal: str
    header: re.Pattern[str]
    unit: Unit | None = None
    marks: StampPlace | None = None


_CONVENTIONS = (
    Convention("Enedis", re.compile(r"horodate valeur"), marks="end"),
    Convention("e-distribuzione", re.compile(r"giorno 00 00 00 15 "), unit=UNITS["kwh"]),
    Convention("Netz NÖ", re.compile(r"messzeitpunkt "), marks="end"),
    Convention("gridkeel", re.compile(r"timestamp (load|net) kw"), marks="start"),
)


@dataclass(frozen=True)
class Candidate:
    """One value column, or its rows that share their labels."""

    table: Table
    times: RowTimes
    cells: Column | Slots
    rows: Ints | slice
    name: str
    role: Role | None
    unit: Unit | None  # by its own header, labels or cells
    meter: str


def convention_of(table: Table) -> Convention | None:
    header = fold(" ".join(column.header for column in table.columns[:4]))
    return next((each for each in _CONVENTIONS if each.header.match(header)), None)


def list_candidates(table: Table, times: RowTimes, slots: Slots | None) -> list[Candidate]:
    taken = set(times.columns + (slots.columns if slots else []))
    columns = [column for column in table.columns if column.sample and column not in taken]
    meters = [
        column for column in columns if words.CONNECTION.search(fold(column.header)) and not unit_of(column.header)
    ][:1]
    labels = [column for column in columns if column not in meters and _is_label(column)]
    serials = [column for column in columns if words.METER.search(fold(column.header))]
    values = [column for column in columns if column not in meters + labels + serials and holds_numbers(column)]
    if not meters:
        others = [
            each for each in columns if each not in labels + values and not words.REMARK.search(fold(each.header))
        ]
        meters = _meter_column(times, labels, serials + others)
    if table.has_header and not slots:
        _check_width(table, values)
    candidates = []
    for texts, rows in _groups(table, meters + labels):
        meter = texts[0] if meters else words.meter_in(table.title)
        own = texts[len(meters) :]
        sources: list[Column | Slots] = [slots] if slots else [*values]
        candidates += [_candidate(table, times, cells, rows, own, meter) for cells in sources]
    return candidates


def _is_label(column: Column) -> bool:
    """Whether the column says what each row's value is: its direction, register or unit."""
    header = fold(column.header)
    if words.REMARK.search(header):
        return False
    if holds_numbers(column) and not all(re.search(r"\d\.\d+\.\d", cell) for cell in column.sample):
        return bool(re.fullmatch(r"channel( id| no| number)?|register( id| code)?", header))
    says_something = any(role_of(cell) or unit_of(cell) for cell in column.sample)
    return says_something or bool(_SERIES_HEADER.search(header))


def _meter_column(times: RowTimes, labels: list[Column], others: list[Column]) -> list[Column]:
    """A column that tells apart rows with the same time. A serial number that only changes over time does not."""
    if not others or (np.diff(times.wall_s) > 0).all():
        return []
    key = np.unique(times.wall_s, return_inverse=True)[1]
    for label in labels:
        texts, codes = label.labels()
        key = np.unique(key * len(texts) + codes, return_inverse=True)[1]
    for column in others:
        texts, codes = column.labels()
        if 1 < len(texts) <= MAX_CHANNELS and len(np.unique(key * len(texts) + codes)) > 1.2 * (key.max() + 1):
            return [column]
    return []


def _check_width(table: Table, values: list[Column]) -> None:
    named = max(index for index, column in enumerate(table.columns) if column.header)
    for column in table.columns[named + 1 :]:
        if column in values and table.separator == "," and all(cell.isdigit() for cell in column.sample):
            texts, codes = column.labels()
            row = int(np.argmax(codes == texts.index(column.sample[0])))
            raise table.fault(
                column, row, "stands beyond the last header. Decimal commas need quotes, or semicolons between cells"
            )


def _groups(table: Table, labels: list[Column]) -> list[tuple[list[str], Ints | slice]]:
    if not labels:
        return [([], slice(None))]
    read = [column.labels() for column in labels]
    group = np.zeros(len(table), np.int64)
    for texts, codes in read:
        group = np.unique(group * len(texts) + codes, return_inverse=True)[1]
    if group.max() >= MAX_CHANNELS:
        raise InputError(f"{table.name}: holds more series than the limit of {MAX_CHANNELS}")
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return [([texts[codes[rows[0]]] for texts, codes in read], rows) for rows in members]


def _candidate(
    table: Table, times: RowTimes, cells: Column | Slots, rows: Ints | slice, labels: list[str], meter: str
) -> Candidate:
    first = cells.columns[0] if isinstance(cells, Slots) else cells
    header = "" if isinstance(cells, Slots) else first.header
    block = table.title if role_of(table.title) not in (None, Role.OTHER) else ""
    roles = [role_of(text) for text in (header, *labels)]
    specific = [role for role in roles if role and role is not Role.CONSUMPTION]
    role = Role.OTHER if Role.OTHER in roles else next(iter(specific), None) or next(filter(None, roles), None)
    if role in (None, Role.CONSUMPTION) and table.is_block:
        role = role_of(block) or role
    in_cells = next(filter(None, map(unit_of, first.sample[:10])), None)
    stated = [UNITS[text.lower()] for text in labels if text.lower() in UNITS]
    unit = next(filter(None, (*stated, unit_of(first.header), *map(unit_of, labels))), None)
    if in_cells:
        unit = UNITS["kwh" if in_cells.is_energy else "kw"]  # read_numbers has scaled them
    parts = [text for text in labels if text and text.lower() not in UNITS]
    if table.is_block and role and not any(roles[1:]) and role is not roles[0]:
        parts.append(role.value)
    name = " ".join([*parts, header]).strip() or (
        "values" if isinstance(cells, Slots) else f"column {table.columns.index(first) + 1}"
    )
    return Candidate(table, times, cells, rows, name, role, unit, meter)


def unit_in_preamble(table: Table) -> Unit | None:
    """The unit that the lines above the table name, if they agree. A cell that is only a unit outweighs prose."""
    cells = [cell for row in table.preamble for cell in row] + [table.title]
    stated = {UNITS[cell.lower()] for cell in cells if cell.lower() in UNITS}
    # Not a figure such as "Contracted power: 30 kW", nor the W of a street address.
    prose = [re.sub(r"\d ?[kKM]?[Ww]h?\b|(?<![\[(])(?<!in )(?<!: )\bW\b", "", cell) for cell in cells]
    found = stated or {unit for cell in prose for unit in units_in(cell)}
    return found.pop() if len(found) == 1 else None


def role_in_preamble(table: Table) -> Role | None:
    texts = [cell for row in table.preamble for cell in row if len(cell) < 60] + [table.name.partition(", sheet ")[2]]
    found = {role for text in texts if (role := role_of(text)) and role not in (Role.OTHER, Role.NET, Role.LOAD)}
    # A name such as "Solar Street" must not turn a building into a PV array.
    if found == {Role.PV} and not any(
        re.search(r"produ|genera|erzeug|yield|ertrag|\bpv\b", fold(text)) for text in texts
    ):
        return None
    return found.pop() if len(found) == 1 else None
