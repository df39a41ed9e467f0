"""Finding and reading profiles: the built-in ones by name, a user's own by path."""

import difflib
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from drivers.config import DeviceConfig
from drivers.errors import DeviceConfigError
from drivers.profiles.schema import PROFILE_FORMAT, Profile
from drivers.text_files import read_text

_MAX_PROFILE_KB = 256
_BUILT_IN = Path(__file__).parent
_STEERED = _BUILT_IN / "steered"
_MERGED_TABLES = ("modbus", "mqtt", "http", "signals", "max_age_s")

Tables = dict[str, Any]


def built_in_names() -> list[str]:
    """The profiles for `[[device]]` tables."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def steered_names() -> list[str]:
    """The profiles of chargers and relays."""
    return sorted(path.stem for path in _STEERED.glob("*.toml"))


def load_profile(reference: str, folder: Path = Path()) -> Profile:
    """`reference` is a built-in name, or a path from `folder` that ends in .toml."""
    return _validated(_read_with_base(reference, folder), reference)


def require_kind(profile: Profile, reference: str, kind: str | None = None) -> None:
    """`kind` is "charger" or "relay", or None for a profile with roles."""
    found = profile.kinds[0] if profile.steered else None
    if found != kind:
        table = {"charger": "[charger.device]", "relay": "[flexible_load.device]", None: "[[device]]"}[found]
        raise DeviceConfigError(f"{reference} is a profile for {', '.join(profile.kinds)}, and belongs in {table}")


def profile_for(device: DeviceConfig, folder: Path, kind: str | None = None) -> Profile:
    """The device's profile, with the site file's changes to its points and roles."""
    tables = _read_with_base(device.profile, folder)
    profile = _validated(tables, device.profile)
    require_kind(profile, device.profile, kind)
    if strays := set(device.roles or ()) - set(profile.roles):
        raise DeviceConfigError(f"roles: {device.profile} offers {', '.join(profile.kinds)}, not {strays.pop()}")
    tables["roles"] = device.roles or profile.roles
    changes = device.points
    if profile.place == "an entity":
        changes = {name: {"entity": each} if isinstance(each, str) else each for name, each in changes.items()}
    tables["points"] = _changed_points(tables.get("points", {}), changes)
    profile = _validated(tables, f"{device.profile} with the site file's points")
    if device.read_only:
        if "genset" in profile.roles:
            raise DeviceConfigError("read_only is for a battery or a PV inverter, not for a genset")
        return profile.model_copy(update={"battery": None, "curtailment": None})
    return _without_unwired_battery(profile)


def _without_unwired_battery(profile: Profile) -> Profile:
    """Where the site file supplies the points that commands write, a battery that is given none is only read."""
    control, given = profile.battery, set(profile.points)
    if control is None or given.issuperset(control.written_points()):
        return profile
    if not given.intersection(control.written_points()):
        return profile.model_copy(update={"battery": None})
    if not (carriers := given & control.power_points()):
        raise DeviceConfigError(f"to command the battery, give one of {', '.join(sorted(control.power_points()))}")
    wired = {
        direction: {name: text for name, text in control.tables()[direction].items() if name in given}
        for direction in ("charge", "discharge")
    }
    for direction, table in wired.items():
        if not any(isinstance(table.get(name), str) for name in carriers):
            raise DeviceConfigError(f"nothing carries the power to {direction}; give a point for that too")
    if wired["charge"] == wired["discharge"] and all(wired["charge"][name] == "power_kw" for name in carriers):
        raise DeviceConfigError(f"points.{min(carriers)} says nothing of the direction, so another point must")
    return profile


def _validated(tables: Tables, origin: str) -> Profile:
    try:
        return Profile.model_validate(tables)
    except ValidationError as error:
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")  # a typo explains the rest
        place = ".".join(str(part) for part in first["loc"] if part != 0)
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            schema = Profile.model_json_schema()
            keys = {key for table in (schema, *schema["$defs"].values()) for key in table.get("properties", ())}
            close = difflib.get_close_matches(str(first["loc"][-1]), sorted(keys - {first["loc"][-1]}), n=1)
            cause = f"unknown key; did you mean {close[0]}?" if close else "unknown key"
        raise DeviceConfigError(": ".join(filter(None, (f"profile {origin}", place, cause)))) from None


def _read_with_base(reference: str, folder: Path) -> Tables:
    tables = _read(_find(reference, folder))
    if (base_name := tables.pop("extends", None)) is None:
        return tables
    if not isinstance(base_name, str) or base_name not in _built_in_paths():
        raise DeviceConfigError(f"profile {reference}: extends: {base_name!r} is not a built-in profile")
    base = _read_with_base(base_name, folder)
    for key in ("points", *_MERGED_TABLES):
        if not isinstance(tables.get(key, {}), dict):
            raise DeviceConfigError(f"profile {reference}: {key}: should be a table")
    merged = {key: base[key] | tables[key] for key in _MERGED_TABLES if key in base and key in tables}
    if "battery" in base and isinstance(battery := tables.get("battery"), dict) and "takes" not in battery:
        merged["battery"] = base["battery"] | battery  # without `takes`, it amends the base's table
    inherited, without = base.get("points", {}), tables.pop("without", [])
    if not isinstance(without, list) or not all(isinstance(name, str) and name in inherited for name in without):
        raise DeviceConfigError(f"profile {reference}: without: should be a list of points of {base_name}")
    inherited = {name: point for name, point in inherited.items() if name not in without}
    return base | tables | merged | {"points": _changed_points(inherited, tables.get("points", {}))}


def _changed_points(points: Tables, changes: Tables) -> Tables:
    """A change adds to the point of its name, unless it gives an address of its own."""
    changed = dict(points)
    for name, change in changes.items():
        places = points.get(name, {})
        places = places if isinstance(places, list) else [places]
        if isinstance(change, str):
            topic, key = ("command_topic", "command_key") if "command_topic" in places[0] else ("topic", "key")
            changed[name] = places[0] | {topic: change, key: None}
        elif isinstance(change, dict) and "address" not in change:
            changed[name] = [place | change for place in places]
        else:
            changed[name] = change
    return changed


def _find(reference: str, folder: Path) -> Path:
    if reference.lower().endswith(".toml"):
        return folder / reference
    if reference in (names := _built_in_paths()):
        return names[reference]
    # A maker's name finds that maker's profiles. Failing that, only a near miss is offered: a loose match between two
    # makers' names would send an inverter's owner to a genset.
    word = reference.lower().strip()
    named = [name for name in names if word in name.split("-") or word in _title_words(names[name])]
    close = named or difflib.get_close_matches(word, names, n=1, cutoff=0.75)
    hint = f"did you mean {' or '.join(map(repr, close))}? " if close else ""
    raise DeviceConfigError(f"no profile is named {reference!r}; {hint}`gridkeel devices` lists them")


def _built_in_paths() -> dict[str, Path]:
    return {path.stem: path for folder in (_BUILT_IN, _STEERED) for path in sorted(folder.glob("*.toml"))}


def _title_words(path: Path) -> list[str]:
    return re.findall(r"\w+", str(_read(path).get("title", "")).lower())


def _parsed(text: str) -> Tables:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Text that is pasted from a web page brings characters that look right and are not.
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
        hint = "" if found.isascii() else f"; the character there is a {unicodedata.name(found, 'stray one').lower()}"
        raise ValueError(f"not valid TOML: {error}{hint}") from None


def _read(path: Path) -> Tables:
    try:
        tables = _parsed(read_text(path, _MAX_PROFILE_KB))
    except (OSError, ValueError, RecursionError) as error:
        raise DeviceConfigError(f"profile {path}: {getattr(error, 'strerror', None) or error}") from None
    if isinstance(version := tables.get("format"), int) and version > PROFILE_FORMAT:
        raise DeviceConfigError(f"profile {path}: format {version} needs a newer gridkeel")
    return tables
