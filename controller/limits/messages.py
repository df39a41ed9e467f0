"""Limits as the API and an MQTT topic state them: one JSON object, or a list of them."""

import json
import math
from datetime import datetime

from policies.contract.limits import TimedLimit
from policies.errors import InputError

MAX_BYTES = 65_536
MOST_LIMITS = 700  # from one source: a week of quarter hours
_POWERS = ("import_kw", "export_kw", "devices_kw")
_KEYS = (*_POWERS, "start", "end", "duration_s")
_MOST_KW = 1e6
_LONGEST_S = 366 * 86_400
_HINT = 'send JSON such as {"import_kw": 40, "duration_s": 3600}, a list of such limits, or [] for none'


def limits_in(payload: bytes, source: str, now_s: float, is_replay: bool = False) -> tuple[TimedLimit, ...]:
    """Raises InputError. `is_replay` is a retained message, of which nobody knows when it was sent."""
    if len(payload) > MAX_BYTES:
        raise InputError(f"the message is larger than {MAX_BYTES:,} bytes")
    try:
        stated = json.loads(payload, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON at line {error.lineno}, column {error.colno}; {_HINT}") from None
    except (ValueError, RecursionError):
        raise InputError(_HINT) from None
    entries = stated if isinstance(stated, list) else [stated]
    if len(entries) > MOST_LIMITS:
        raise InputError(f"the message holds more than {MOST_LIMITS} limits")
    limits = []
    for number, entry in enumerate(entries, 1):
        try:
            limits.append(_limit(entry, source, now_s, is_replay))
        except ValueError as error:
            raise InputError(f"limit {number}: {error}" if len(entries) > 1 else str(error)) from None
    return tuple(limit for limit in limits if min(limit.powers_kw) < math.inf)


def _limit(entry: object, source: str, now_s: float, is_replay: bool) -> TimedLimit:
    if not isinstance(entry, dict) or not entry.keys() & set(_POWERS):
        raise ValueError(_HINT)
    if strays := sorted(entry.keys() - set(_KEYS)):
        raise ValueError(f"{strays[0][:40]!r} is no key; there are {', '.join(_KEYS)}")
    import_kw, export_kw, devices_kw = (_number(entry, key, _MOST_KW) for key in _POWERS)
    start_s, end_s = _time_s(entry, "start", -math.inf), _time_s(entry, "end", math.inf)
    if (duration_s := _number(entry, "duration_s", _LONGEST_S)) < math.inf:
        if end_s < math.inf:
            raise ValueError("give end or duration_s, not both")
        if is_replay and start_s == -math.inf:
            raise ValueError("a retained message needs end in place of duration_s, since its age is unknown")
        end_s = (now_s if start_s == -math.inf else start_s) + duration_s
    if end_s <= start_s or not duration_s:
        raise ValueError("it must end after it starts")
    return TimedLimit(source, import_kw, export_kw, devices_kw, start_s, end_s)


def _number(entry: dict[str, object], key: str, most: float) -> float:
    if (value := entry.get(key)) is None:
        return math.inf
    if not isinstance(value, float) or not 0 <= value <= most:
        raise ValueError(
            f"{key} must be a number from 0 to {most:,.0f}{', without quotes' if isinstance(value, str) else ''}"
        )
    return value


def _time_s(entry: dict[str, object], key: str, default_s: float) -> float:
    if (text := entry.get(key)) is None:
        return default_s
    try:
        moment = datetime.fromisoformat(text) if isinstance(text, str) else None
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 2000 <= moment.year <= 2200:
        raise ValueError(f'{key} must be a time with its offset, like "2026-03-10T17:00:00+01:00"')
    return moment.timestamp()
