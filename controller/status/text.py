"""The status document for a terminal."""

from collections.abc import Iterator

from controller.status.battery_health import health_lines
from controller.status.charging import charging_rows
from controller.status.document import Effect, Json
from controller.status.sentence import IDLE_KW, amount, stated
from drivers.capabilities import Wear
from policies.console.tables import money, printable

Row = tuple[str, str]
_LIMIT_TIMES = (("start", "from"), ("until", "until"))
_EFFECTS = {Effect.UNDER_WAY: "under way", Effect.UNMET: "NOT MET", Effect.SUSPENDED: "NOT IN FORCE"}


def status_text(status: Json) -> str:
    mode = ", shadow mode" if status["shadow"] else ""
    lines, previous = [f"{status['site']['name']}: {status['health']}{mode}", status["summary"], ""], ""
    for label, text in (*_now(status), *charging_rows(status), *_period(status), *_system(status)):
        lines.append(f"{label if label != previous else '':<10}{text}")
        previous = label
    return "\n".join(map(printable, lines)).rstrip()


def override_text(override: Json) -> str:
    value = override["value"]
    size = "" if value is None else f" {value * 100:g}%" if override["kind"] == "reserve" else f" {value:g} kW"
    effect = f" ({_EFFECTS[override['effect']]}: {override['note']})" if override.get("note") else ""
    return f"{override['kind']}{size} until {_minute(override['until'])}{effect}"


def _has_battery(status: Json) -> bool:
    return bool(status["site"].get("has_battery", True))  # an older daemon does not say


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def _kw(power_kw: float | None) -> str:
    return "unknown" if power_kw is None else amount(power_kw, "kW")


def _flow(power_kw: float | None, positive: str, negative: str) -> str:
    if power_kw is None or abs(power_kw) < IDLE_KW:
        return "unknown" if power_kw is None else "idle"
    return f"{positive if power_kw > 0 else negative} {_kw(abs(power_kw))}"


def _now(status: Json) -> Iterator[Row]:
    power, battery, epoch = status["power"], status["battery"], status["epoch"]
    if any(value is not None for value in power.values()):
        yield "Load", _kw(power["load_kw"])
        yield "Solar", _kw(power["pv_kw"])
        if status["genset"]:
            yield "Genset", f"{status['genset']}, {_kw(power['genset_kw'])}"
            if levels := status["directive"]:
                start, stop = (amount(levels[name], "kWh") for name in ("reserve_kwh", "charge_to_kwh"))
                yield "Genset", f"starts at {start} at the latest, and stops at {stop}"
        else:
            yield "Grid", _flow(power["grid_kw"], "importing", "exporting")
    if _has_battery(status) and battery["soc"] is not None and battery["stored_kwh"] is not None:
        flow = "" if power["battery_kw"] is None else f", {_flow(power['battery_kw'], 'discharging', 'charging')}"
        yield "Battery", f"{battery['soc']:.0%} ({amount(battery['stored_kwh'], 'kWh')}){flow}"
    if epoch:
        cap = "no cap" if epoch["cap_kw"] is None else f"a cap of {stated(epoch['cap_kw'], 'kW')}"
        yield "Epoch", f"until {epoch['end'][11:16]}, heading for {_kw(epoch['projected_kw'])} with {cap}"
    for peak in status["peaks"]:
        bare_kw = peak["without_battery_kw"] if _has_battery(status) else None
        bare = "" if bare_kw is None else f" ({_kw(bare_kw)} with no battery)"
        yield "Peaks", f"{peak.get('title') or peak['window']}: {_kw(peak['peak_kw'])}{bare}"


def _period(status: Json) -> Iterator[Row]:
    if not (period := status["period"]):
        return
    names = ("cost", "without_battery", "saving", "wear")
    cost, bare, saving, wear = (money(period[name], status["site"]["currency"]) for name in names)
    covered = "" if period["recorded_share"] > 0.99 else f"; the record covers {period['recorded_share']:.0%} so far"
    yield "Period", f"{period['first_day']} to {period['last_day']}{covered}"
    if not _has_battery(status):
        yield "Bill", f"{cost} so far"
        return
    if period["fuel_l"] is None:
        yield "Bill", f"{cost} so far ({bare} with no battery)"
    else:
        burnt = f"{amount(period['fuel_l'], 'litres')} in {amount(period['genset_hours'], 'h')}"
        yield "Fuel", f"{cost} so far, for {burnt} ({bare} with no battery)"
    before_wear = f", before {wear} of battery wear" if period["wear"] else ""
    steering = "; what steering cars and loads saves is not counted" if status["site"].get("steers") else ""
    yield "Saving", f"{saving}{before_wear}{steering}"


def _system(status: Json) -> Iterator[Row]:
    if health := status.get("battery_health"):
        yield from (("Measured", line) for line in health_lines(health))
    if policy := status["policy"]:
        hours = (policy["age_s"] or 0) / 3600
        age = f"{hours:.0f} h" if hours < 48 else f"{hours / 24:.0f} days"
        yield "Policy", policy["name"] if policy["age_s"] is None else f"{policy['name']}, trained {age} ago"
    for device in status["devices"]:
        yield "Devices", f"{device['name']} ({device['profile']}): {'online' if device['online'] else 'OFFLINE'}"
        if wear := device.get("wear"):
            yield "Devices", f"{device['name']}: {Wear(**wear)}"
    for limit in status.get("limits", ()):
        times = "".join(f" {word} {_minute(limit[key])}" for key, word in _LIMIT_TIMES if limit[key])
        yield "Limits", f"{limit['text']} ({limit['source']}{times})"
    for override in status["overrides"]:
        yield "Overrides", f"{override_text(override)}, from {override['source']}"
    for alarm in status["alarms"]:
        yield "Alarms", f"{alarm['name']} since {_minute(alarm['since'])}: {alarm['message']}"
    if status["page"]:
        yield "Page", status["page"]
