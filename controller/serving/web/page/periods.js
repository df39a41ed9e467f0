// Closed billing periods. Each opens to its statement, which the daemon works out when it is asked.

const STATEMENT_MS = 700;
const LAPSES = { grid_down: "the grid was down", blackout: "the site had no power", not_in_control: "gridkeel was not in control", not_recorded: "nothing was recorded" };
const MOST_MISHAPS = 10;
let periodsUntil = null;

function statementParts({ site, period, lines, peaks, misses, outages, cautions, ...statement }) {
  const cash = (value) => money(value, site.currency, 0);
  const moment = (time) => when(time, "moment", site.timezone);
  const item = (name, note, right) => html("li", "", row([name, quiet(note)], right));
  const list = (title, items) => items.length && html("div", "spaced", heading(title), html("ul", "list", items));
  const costliest = (title, mishaps, build) => {
    const kept = [...mishaps].sort((one, other) => other.cost - one.cost).slice(0, MOST_MISHAPS);
    return list(kept.length < mishaps.length ? `${title}: the ${kept.length} costliest of ${mishaps.length}` : title, mishaps.filter((each) => kept.includes(each)).map(build));
  };
  const hours = ({ start, end }) => amount((new Date(end) - new Date(start)) / 3600000, "h");
  const notes = [
    site.islanded && `The genset burnt ${amount(period.fuel_l, "litres")} in ${amount(period.genset_hours, "h")}.`,
    site.has_battery && `Battery wear was ${cash(period.wear)}.`,
    known(statement.share_of_possible) && `After that, the saving is ${percent(statement.share_of_possible)} of the ${cash(statement.possible_saving)} that was possible with perfect knowledge.`,
    misses.length && `Missed caps added ${cash(statement.misses_cost)} in the end.`,
    ...cautions,
  ];
  return [
    html("p", "spaced", notes.filter(Boolean).join(" ")),
    html("div", "statement",
      list("The bill", lines.map((line) => item(capitalised(line.label), `${stated(line.quantity, line.unit)} · ${cash(line.without_battery)} with no battery`, cash(line.amount)))),
      list("Peaks", peaks.map((peak) => item(capitalised(peak.title), `Set ${moment(peak.time)} · ${stated(peak.without_battery_kw, "kW")} with no battery`, stated(peak.peak_kw, "kW")))),
      costliest("Missed caps, priced as things stood", misses, (miss) => item(moment(miss.start), `${stated(miss.import_kw, "kW")} against ${stated(miss.cap_kw, "kW")}, because ${miss.cause}`, cash(miss.cost))),
      costliest("Outages", outages, (outage) => item(moment(outage.start), `For ${hours(outage)}, ${outage.inferred ? "the grid seemed to be down" : LAPSES[outage.kind]}`, known(outage.cost) ? cash(outage.cost) : "Unknown"))),
  ];
}

async function loadStatement(details, body, firstDay) {
  fill(body, quiet("Working out the statement…"));
  while (details.open) {
    const answer = await askErrand(`statements/${firstDay}`).catch(() => ({ error: "the controller did not answer" }));
    if (!answer.pending) return fill(body, answer.error ? quiet(`There is no statement: ${answer.error}.`) : statementParts(answer));
    await new Promise((resolve) => setTimeout(resolve, STATEMENT_MS));
  }
}

function periodItem(period, site) {
  const cash = (value) => money(value, site.currency, period.without_battery);
  const span = `${when(period.first_day, "date", "UTC")} – ${when(period.last_day, "date", "UTC")} ${period.last_day.slice(0, 4)}`;
  const covered = period.recorded_share < 0.99 ? ` · ${percent(period.recorded_share)} recorded` : "";
  const bare = site.has_battery ? ` · ${cash(period.without_battery)} with no battery` : "";
  const costs = quiet(`${site.islanded ? "Fuel" : "Bill"} ${cash(period.cost)}${bare}${covered}`);
  const body = html("div", "");
  const details = html("details", "", html("summary", "", row([html("strong", "", span), costs], site.has_battery ? `Saved ${cash(period.saving)}` : "")), body);
  details.ontoggle = () => details.open && loadStatement(details, body, period.first_day);
  return html("li", "", details);
}

async function refreshPeriods(status) {
  byId("periods").hidden = !status.closed_until;
  if (!status.closed_until || status.closed_until === periodsUntil) return;
  const answer = await askErrand("statements");
  if (answer.pending) return;
  periodsUntil = answer.error ? null : status.closed_until;
  fill(byId("period-list"), answer.error ? html("li", "", quiet(`They cannot be listed: ${answer.error}.`)) : answer.periods.map((period) => periodItem(period, answer.site)));
}
