"""From a TOML file to a `Site`, with access to the sections that other packages define."""

import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from policies.errors import InputError
from policies.readers.files.encoding import read_text
from policies.readers.site_file.problems import Key, Problem, did_you_mean, line_of, validate
from policies.readers.site_file.review import doubts, unpriced_times
from policies.readers.site_file.urdb_tariff import with_urdb
from policies.site.model import Site

_Model = TypeVar("_Model")
_SITE_KEYS = (
    "name",
    "timezone",
    "epoch_minutes",
    "holidays",
    "extra_holidays",
    "not_holidays",
    "closed_days",
    "high_days",
)
_SITE_TABLES = tuple(name for name in Site.model_fields if name not in _SITE_KEYS)
_OTHER_TABLES = (
    "device",
    "daemon",
    "mqtt",
    "web",
    "home_assistant",
    "alerts",
    "feed",
    "circuit",
    "ocpp",
    "limit_input",
)
_MOST_PROBLEMS = 10  # as many as fit on a screen
_MOST_KEY_PARTS = 16  # no real key has half as many, and tomllib's time and memory grow with the square of them
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{_MOST_KEY_PARTS}}}", re.MULTILINE)
_SYNTAX_HINTS = (
    (r"[\u2018-\u201e]", 'use plain quotes, "like these"'),
    (r"[\u00a0\u200b\u202f\ufeff]", "the line holds an invisible or non-breaking space; retype it"),
    (r'=\s*"[^"]*\\', "write a path with forward slashes, or in 'single quotes'"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*-?\.\d", "write a zero before the point"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "write true or false, in lower case"),
    (r"=\s*-?[\d.]+\s*[A-Za-z%€$]", "write the number alone; its unit is in the key's name"),
    (r"=\s*\[?\s*([A-Za-z]|\d+:\d)", 'put text in "quotes"'),
    (r"^\s*\[[^\[]", "a table appears only once; repeated ones, such as [[tariff.energy]], take double brackets"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
)


@dataclass(frozen=True)
class SiteFile:
    path: Path
    site: Site
    warnings: tuple[str, ...]  # to be shown once by every command
    _tables: dict[str, Any] = field(repr=False)
    text: str = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> "SiteFile":
        if not os.path.lexists(path):
            raise InputError(f"{path}: there is no such site file; `gridkeel init` writes a starter")
        warnings: list[str] = []
        text = read_text(path, warnings)
        return cls._of(path, text, parse_toml(path, text), warnings)

    @classmethod
    def of_text(cls, path: Path, text: str) -> "SiteFile":
        """The file as it was when `text` was read from it, whatever has been saved there since."""
        return cls._of(path, text, parse_toml(path, text), [])

    def with_tariff(self, path: Path) -> "SiteFile":
        """This site under the tariff in a URDB record, or under the `[tariff]` and `[[feed]]` of a TOML file."""
        is_record = path.suffix.lower() == ".json"
        warnings: list[str] = []
        text = "" if is_record else read_text(path, warnings)
        other = {"tariff": {"urdb": path.name}} if is_record else parse_toml(path, text)
        refuse_problems(
            path, text, _misplaced(other) or ([] if "tariff" in other else [Problem(("tariff",), "is missing")])
        )
        # Drop this site's feeds of the kinds that the other file brings, and its prices if they would have no effect.
        kinds = [feed.get("kind") for feed in _feeds(other)]
        if not any(key in str(other["tariff"]) for key in ("day_ahead", "no_pay_when_negative")):
            kinds.append("price")
        if "day_ahead_sell" not in str(other["tariff"]):
            kinds.append("sell_price")
        kept = [
            feed | {key: str(self.path.parent.absolute() / str(feed[key])) for key in _paths_in(feed)}
            for feed in _feeds(self._tables)
            if feed.get("kind") not in kinds
        ]
        daemon = {"state_dir": str(self.state_dir.absolute())}
        changed = {"tariff": other["tariff"], "feed": _feeds(other) + kept, "daemon": daemon}
        if (blend_path := _blend_path(self.path, self._tables)) is not None:
            changed["policy"] = self._tables["policy"] | {"blend_file": str(blend_path.absolute())}
        return self._of(path, text, self._tables | changed, warnings)

    @classmethod
    def _of(cls, path: Path, text: str, tables: dict[str, Any], warnings: list[str]) -> "SiteFile":
        refuse_problems(path, text, _misplaced(tables))
        given = tables.get("site", {}) | {name: tables[name] for name in _SITE_TABLES if name in tables}
        if isinstance(given.get("tariff"), dict):
            given["tariff"], of_record = with_urdb(given["tariff"], path)
            warnings += of_record
        if (blend_path := _blend_path(path, tables)) is not None:
            given["policy"] = given["policy"] | {"blend": parse_toml(blend_path, read_text(blend_path, warnings))}
        site, problems = validate(Site, given)
        refuse_problems(path, text, [_placed(problem) for problem in problems] or list(unpriced_times(site)))
        warnings += [f"{path}: {doubt}" for doubt in doubts(site)]
        has_prices = any(feed.get("kind") in ("price", "sell_price") for feed in _feeds(tables))
        if site.tariff.follows_day_ahead and not has_prices:
            warnings.append(f'{path}: the tariff follows day-ahead prices, but no [[feed]] has kind = "price"')
        return cls(path, site, tuple(warnings), tables, text)

    def with_blend(self, path: Path) -> "SiteFile":
        """This site with the default policy's numbers in `path`."""
        policy = self._tables.get("policy", {}) | {"blend_file": str(path.absolute())}
        return self._of(self.path, self.text, self._tables | {"policy": policy}, [])

    def moved_to(self, path: Path) -> "SiteFile":
        """The same site, as if its file lay at `path`."""
        return replace(self, path=path)

    def has_settings_of(self, other: "SiteFile") -> bool:
        return self._tables == other._tables

    def has(self, name: str) -> bool:
        return bool(self._tables.get(name))

    def section(self, name: str, model: type[_Model], missing: Any = None) -> _Model:
        """Validate a section that another package defines; `missing` stands in when it is left out (default: {})."""
        valid, problems = validate(model, self._tables.get(name, {} if missing is None else missing))
        refuse_problems(self.path, self.text, [Problem((name, *each.key), each.text) for each in problems])
        return cast(_Model, valid)

    def error(self, key: Key, text: str) -> InputError:
        """An error about a key, such as ("device", 0, "host"), that names its line."""
        return InputError(_sentence(self.path, self.text, Problem(key, text)))

    @property
    def state_dir(self) -> Path:
        """Where the daemon's store and the policy file live."""
        return self.path.parent / str(self._tables.get("daemon", {}).get("state_dir", default_state_dir(self.path)))

    @property
    def policy_path(self) -> Path:
        return self.state_dir / "policy.gkp"

    @property
    def store_path(self) -> Path:
        return self.state_dir / "store.sqlite"


def default_state_dir(site_path: Path) -> str:
    """From the site file's folder. systemd names one in STATE_DIRECTORY."""
    return os.environ.get("STATE_DIRECTORY", "").split(os.pathsep)[0] or f"{site_path.stem}.state"


def read_settings_file(path: Path, model: type[_Model]) -> _Model:
    """Another TOML file that people write, read and refused in the same way as a site file."""
    text = read_text(path)
    valid, problems = validate(model, parse_toml(path, text))
    refuse_problems(path, text, problems)
    return cast(_Model, valid)


def _blend_path(site_path: Path, tables: dict[str, Any]) -> Path | None:
    name = tables["policy"].get("blend_file") if isinstance(tables.get("policy"), dict) else None
    return site_path.parent / name if isinstance(name, str) else None


def parse_toml(path: Path, text: str) -> dict[str, Any]:
    if long_key := _LONG_KEY.search(text):
        line_number = text.count("\n", 0, long_key.end()) + 1
        raise InputError(f"{path}, line {line_number}: a key has more dotted parts than the limit of {_MOST_KEY_PARTS}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        cause, line = str(error)[: place.start()], text.split("\n")[int(place[1]) - 1][:500].split("#")[0]
        hints = [hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)]
        if "overwrite" in cause and not line.lstrip().startswith("["):
            hints = ["this key is already set in this table; remove one, or begin a new table"]
        raise InputError("; ".join([f"{path}, line {place[1]}: not valid TOML: {cause}", *hints[:1]])) from None


def _feeds(tables: dict[str, Any]) -> list[dict[str, Any]]:
    """The `[[feed]]` tables as written; their owner validates them."""
    feeds = tables.get("feed")
    return [feed for feed in feeds if isinstance(feed, dict)] if isinstance(feeds, list) else []


def _paths_in(feed: dict[str, Any]) -> list[str]:
    """The keys of a `[[feed]]` that are relative to its site file."""
    is_own_source = str(feed.get("source")).lower().endswith(".toml")
    return [key for key in feed if key in ("file", "token_file") or (key == "source" and is_own_source)]


def _misplaced(tables: dict[str, Any]) -> list[Problem]:
    """Find the top-level names that are unknown, or that stand in the wrong place."""
    problems, known = [], ["site", *_SITE_TABLES, *_OTHER_TABLES]
    for name, value in tables.items():
        if name in _SITE_KEYS:
            problems.append(Problem((name,), "belongs under [site]"))
        elif name in ("energy", "demand", "export"):
            problems.append(Problem((name,), f"is not a known table; did you mean [[tariff.{name}]]?"))
        elif name not in known:
            problems.append(Problem((name,), f"is not a known table; {did_you_mean(name, known)}"))
        elif name in ("site", "daemon") and not isinstance(value, dict):
            problems.append(Problem((name,), f"is one table; write its heading as [{name}]"))
        elif name == "site":
            inner = [key for key in value if key in _SITE_TABLES]
            problems += [Problem((name, key), f"is a table of its own; write [{key}]") for key in inner]
        elif name == "daemon" and not (isinstance(folder := value.get("state_dir", ""), str) and "\0" not in folder):
            problems.append(Problem((name, "state_dir"), "must be a folder's path, in quotes"))
    return problems


def _placed(problem: Problem) -> Problem:
    """The problem with the key that it has in the file.

    A check that spans several tables has no key of its own, and names one at the start of its message.
    """
    if problem.key:
        return problem if problem.key[0] in _SITE_TABLES else Problem(("site", *problem.key), problem.text)
    if named := re.fullmatch(r"([\w.\[\]]+): (.*)", problem.text):
        parts = re.findall(r"\w+", named[1])
        return Problem(tuple(int(part) - 1 if part.isdigit() else part for part in parts), named[2])
    return problem


def refuse_problems(path: Path, text: str, problems: Sequence[Problem]) -> None:
    if problems:
        lines = [_sentence(path, text, problem) for problem in problems[:_MOST_PROBLEMS]]
        more = [f"and {len(problems) - len(lines)} more"] if len(problems) > len(lines) else []
        raise InputError("\n".join(lines + more))


def _sentence(path: Path, text: str, problem: Problem) -> str:
    line = line_of(text, problem.key)
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{repr(part)[1:-1]}" for part in problem.key)[1:]
    joint = " " if problem.text.startswith(("is ", "must ", "belongs ")) else ": "
    return f"{path}{f', line {line}' if line else ''}: {key}{joint if key else ''}{problem.text}"
