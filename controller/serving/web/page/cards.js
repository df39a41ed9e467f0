// The status document, card by card.

const HEALTH = {
  ok: ["Running", "good"],
  degraded: ["Needs attention", "warn"],
  starting: ["Starting", ""],
  blind: ["No readings", "bad"],
  stalled: ["Stalled", "bad"],
  stopped: ["Stopped", ""],
  blackout: ["Blackout", "grave"],
  grid_outage: ["Grid down", "bad"],
  critical: ["Supply at risk", "bad"],
  lost: ["No connection", "bad"],
};
const IDLE_KW = 0.05;

const heading = (text) => html("h2", "", text);
const quiet = (text) => html("p", "quiet", text);
const row = (left, right) => html("div", "row", html("span", "", left), html("span", "", right));
const figure = (text, note, tone = "") => html("p", `figure ${tone}`, text, " ", html("span", "quiet", note));

// Each of `parts` is [value, colour], drawn in order from zero. Each of `marks` is a line across the bar.
function bar(full, parts, ...marks) {
  const place = (element, side, value) => {
    element.style[side] = `${Math.min(Math.max((100 * value) / (full || 1), 0), 100)}%`;
    return element;
  };
  const fills = parts.map(([value, tone]) => known(value) && place(html("i", tone), "width", value));
  return html("div", "bar", fills, marks.filter(known).map((mark) => place(html("b", ""), "left", mark)));
}

function showHealth(health, mode) {
  const [text, tone] = health === "ok" && mode ? [mode, "warn"] : HEALTH[health];
  Object.assign(byId("health"), { textContent: text, className: `pill ${tone}` });
}

function showStatus(status) {
  const { site } = status;
  const paused = status.overrides.some((override) => override.kind === "pause");
  const failing = status.overrides.some(({ effect }) => effect === "unmet" || effect === "suspended");
  document.title = `${site.name} · gridkeel`;
  const gravest = status.health === "stalled" ? null : status.alarms.find((alarm) => alarm.critical);
  const health = !gravest ? status.health : gravest.name in HEALTH ? gravest.name : "critical";
  showHealth(health, paused ? "Paused" : status.shadow ? "Watching only" : failing ? "Override not met" : status.overrides.length && "Overridden");
  byId("time").textContent = when(status.time, "moment", site.timezone);
  update(byId("site"), site.name, () => [site.name]);
  update(byId("summary"), status.summary, () => [status.summary.replaceAll(" kW", "\u00a0kW")]);
  update(byId("alarms"), status.alarms, () => status.alarms.map((alarm) => alarmItem(alarm, site)));
  showLimits(status);
  showFlows(status);
  fill(byId("epoch"), ...(site.islanded ? gensetCard(status) : epochCard(status)));
  fill(byId("battery"), ...batteryCard(status));
  for (const id of ["battery", "flow-battery"]) byId(id).toggleAttribute("hidden", !site.has_battery);
  update(byId("period"), [status.period, status.peaks], () => periodCard(status));
  update(byId("peaks"), status.peaks, () => peaksCard(status.peaks, site));
  byId("peaks").hidden = !status.peaks.length;
  fill(byId("system"), ...systemCard(status));
}

function alarmItem(alarm, site) {
  const [kind, ...subject] = alarm.name.split(":");
  const title = [capitalised(kind.replaceAll("_", " ")), ...subject].join(": ");
  const since = html("span", "quiet", ` since ${when(alarm.since, "moment", site.timezone)}`);
  return html("li", alarm.critical ? "bad" : "warn", html("strong", "", title), since, html("p", "", capitalised(alarm.message)));
}

function showLimits({ limits, site }) {
  const moment = (word, time) => (time ? ` ${word} ${when(time, "moment", site.timezone)}` : "");
  const item = (limit) => {
    const text = html(limit.in_force ? "strong" : "span", "", capitalised(limit.text));
    const origin = html("span", "quiet", limit.source, moment("from", limit.start), moment("until", limit.until));
    return html("p", "", text, " ", origin);
  };
  const card = byId("limits");
  card.hidden = !limits.length;
  if (!card.children.length) {
    const log = Object.assign(html("a", "", "Download the log"), { href: "api/v1/limit-log.csv", download: "" });
    card.append(heading("Grid operator's limits"), html("div", ""), html("p", "quiet", log));
  }
  update(card.children[1], limits, () => limits.map(item));
}

function showFlows({ power, site, battery }) {
  const show = (name, idle, forwards = idle, backwards = idle) => {
    const group = byId(`flow-${name}`);
    const value = power[`${name}_kw`];
    const moving = Math.abs(value) >= IDLE_KW;
    group.classList.toggle("moving", moving);
    group.classList.toggle("backwards", value < 0);
    group.querySelector(".value").textContent = kw(forwards === backwards || !known(value) ? value : Math.abs(value));
    group.querySelector(".word").textContent = !moving ? idle : value > 0 ? forwards : backwards;
  };
  show("pv", "Solar");
  show("grid", "Grid", "From the grid", "To the grid");
  show("genset", "Genset");
  show("battery", "Battery", "Discharging", "Charging");
  show("load", "Load");
  byId(site.islanded ? "flow-grid" : "flow-genset").setAttribute("hidden", "");
  byId("cell").setAttribute("width", 13 * (battery.soc ?? 0));
}

function epochCard({ epoch, site }) {
  if (!epoch) return [heading("This interval"), figure("–", ""), quiet("Waiting for the meter.")];
  const { projected_kw: projected, cap_kw: cap, average_kw: average } = epoch;
  const over = known(cap) && projected > 1.05 * cap + IDLE_KW;
  const span = [epoch.start, epoch.end].map((time) => when(time, "clock", site.timezone)).join("–");
  return [
    heading(`Average import, ${span}`),
    figure(kw(projected), "projected"),
    bar(1.15 * Math.max(projected, cap, 1), [[projected, over ? "cap" : "grid"]], cap),
    html("div", "quiet", row(`${kw(average)} so far`, known(cap) ? `Cap ${stated(cap, "kW")}` : "No cap")),
  ];
}

function gensetCard({ genset, power, period }) {
  const tone = genset === "fault" ? "bad" : "";
  const note = power.genset_kw >= IDLE_KW ? `at ${kw(power.genset_kw)}` : "";
  return [heading("Genset"), figure(capitalised(genset ?? "unknown"), note, tone), quiet(period ? `${amount(period.genset_hours, "h")} of running in this period` : "")];
}

function batteryCard({ battery, directive, site }) {
  const reserve = directive?.reserve_kwh || null;
  const stored = known(battery.stored_kwh) ? `${amount(battery.stored_kwh, "").trim()} of ${amount(site.capacity_kwh, "kWh")}` : "";
  const stop = site.islanded ? directive?.charge_to_kwh : null;
  const kept = !site.islanded && reserve && `Keeps up to ${amount(reserve, "kWh")}`;
  return [
    heading("Battery"),
    figure(percent(battery.soc), "charged"),
    bar(site.capacity_kwh, [[battery.stored_kwh, "battery"]], reserve, stop),
    html("div", "quiet", row(stored, kept)),
    known(stop) && quiet(`The genset starts at ${amount(reserve, "kWh")} at the latest, and stops at ${amount(stop, "kWh")}.`),
  ];
}

function periodCard({ period, peaks, site }) {
  if (!period) return [heading("Saved this period"), figure("–", ""), quiet("The first figures come when this interval ends.")];
  const scale = Math.max(Math.abs(period.cost), Math.abs(period.without_battery));
  const cash = (value) => money(value, site.currency, scale);
  const share = period.saving > 0 && period.cost > 0 ? `${percent(period.saving / period.without_battery)} less` : "";
  const compared = (label, value, tone) => html("div", "spaced", row(label, html("strong", "", cash(value))), bar(scale, [[value, tone]]));
  const parts = site.islanded
    ? [`${amount(period.fuel_l, "litres")}, by the genset’s fuel curve`]
    : ["energy", "demand", "fixed"].filter((name) => period[name]).map((name) => `${name} ${cash(period[name])}`);
  const days = `${when(period.first_day, "date", "UTC")} – ${when(period.last_day, "date", "UTC")}`;
  if (!site.has_battery) return [heading(`Bill so far, ${days}`), figure(cash(period.cost), ""), quiet(capitalised(parts.join(" · ")))];
  const raisedPeak = peaks.some((peak) => known(peak.without_battery_kw) && peak.peak_kw > peak.without_battery_kw);
  const notes = [
    period.saving < 0 && raisedPeak && "So far, charging has set the peak. It pays if the site’s own demand goes higher later on.",
    cash(period.wear) !== cash(0) && `The saving is before ${cash(period.wear)} of battery wear.`,
    site.steers && "This is the battery’s saving alone. What steering cars and loads saves is not counted.",
    period.recorded_share < 0.99 && `The record covers ${percent(period.recorded_share)} of the period so far.`,
    !site.currency && "¤ is the tariff’s currency. To name it, set “currency” under [tariff] in the site file.",
  ];
  return [
    heading(`Saved so far, ${days}`),
    figure(cash(period.saving), share, period.saving > 0 ? "good" : ""),
    compared(site.islanded ? "Fuel" : "Bill", period.cost, "grid"),
    quiet(capitalised(parts.join(" · "))),
    compared("With no battery", period.without_battery, "bare"),
    html("p", "quiet spaced", notes.filter(Boolean).join(" ")),
  ];
}

function peaksCard(peaks, site) {
  const full = Math.max(...peaks.flatMap((peak) => [peak.peak_kw, peak.without_battery_kw]));
  const item = ({ title: name, peak_kw: peak, without_battery_kw: bare, active }) =>
    html("li", "",
      row([capitalised(name), active && peaks.length > 1 && html("span", "quiet", " · applies now")], html("strong", "", kw(peak))),
      bar(full, [[bare, "bare"], [peak, "grid"]]),
      known(bare) && site.has_battery && quiet(`${kw(bare)} with no battery`));
  return [heading("Peaks so far"), html("ul", "list", peaks.map(item))];
}

function systemCard({ policy, devices }) {
  const item = (name, note, right) => html("li", "", row([name, quiet(note)], right));
  const trained = known(policy?.age_s) ? `Trained ${age(policy.age_s)} ago` : "None is trained yet";
  const device = ({ name, profile, roles, online }) =>
    item(name, `${capitalised(roles.join(", ").replace("pv", "solar"))} · ${profile}`, html("span", `pill ${online ? "good" : "bad"}`, online ? "Online" : "Offline"));
  return [
    heading("Policy and devices"),
    html("ul", "list", policy && item("Policy", trained, html("strong", "", policy.name)), devices.map(device)),
  ];
}
