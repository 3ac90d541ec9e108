// Builds one asset's page: a tab for each part, and the chosen part's forecast, alarms, plots, peers
// and data quality.
//
// Some of the server's keys need a gloss: `outlook` is the RUL as text, `doubts` are the reasons why
// a part is not fully watched, `is_doubt` marks a sensor alarm, and `sisters` means peers.

const MAX_ALARMS_SHOWN = 4;
const MAX_PEERS = 8;
const MAX_PARTS_IN_DETAIL = 60;

const statusBadge = ({ status, label }) => html(`span.status.${status}`, capitalised(label));
const routeOf = ({ asset, monitor }) => ({ asset, part: monitor });

// Lists a part's alarm changes, newest first, with the older ones collapsed.
function alarmLog({ alarms, alarm_count: count }) {
  const items = [...alarms].reverse().map((alarm) =>
    html("li", html("b", `${alarm.name}${alarm.state === "firing" ? "" : ": resolved"}`), " ", html("span.quiet", alarm.when), html("div", alarm.message)),
  );
  const earlier = items.splice(MAX_ALARMS_SHOWN);
  return html(
    "div",
    html("h4", "Alarm log"),
    html("ul.log", items),
    earlier.length > 0 && html("details", html("summary", `${formatInteger(earlier.length)} earlier`), html("ul.log", earlier)),
    count > alarms.length && html("p.note", `These are the last of ${formatInteger(count)} changes.`),
  );
}

// Builds the collapsible table of bad values by input, with the counts of rejected rows.
function qualityDetails({ quality, plots }) {
  const { sensor_faults: faults, rejected, reading_count: count } = plots;
  const rows = Object.entries(faults).map(([name, counts]) => [withSpaces(name), ...Object.values(counts).map(formatInteger)]);
  const reasons = Object.entries(rejected).map(([code, rows]) => `${formatInteger(rows)} ${withSpaces(code)}`);
  return html(
    "details.quality",
    html("summary", `Data quality: ${formatCount(count, "reading")}${count ? `, ${quality.text}` : ""}`),
    rows.length > 0 && table(["Input", ...Object.keys(Object.values(faults)[0]).map(capitalised)], rows),
    html("p.note", reasons.length ? `Rejected rows: ${reasons.join(", ")}. See rejected.jsonl.` : "No row was rejected."),
  );
}

// Says in a sentence or two how much life a part has left.
function forecastSummary({ status, status_text: statusText, outlook, remark }) {
  if (status === "failed") return [html("b", statusText ? `It is ${statusText}.` : "It has reached its end of life.")];
  if (!outlook.life) return [`${remark}.`];
  if (outlook.is_failure_due) return [html("b", "Failure is due now.")];
  if (!outlook.life_interval) return ["No failure is expected within the forecast horizon."];
  const lead = outlook.failure ? [html("b", `About ${outlook.life} left`), `: failure expected ${outlook.failure}. `] : ["Failure most likely lies beyond the horizon. "];
  return [...lead, `90% interval: ${outlook.life_interval} (${outlook.failure_interval}).`];
}

function repairAdvice({ when, risk, saving }) {
  if (!risk) return html("p.verdict", "No repair need be ordered within the horizon.");
  const gain = saving && ` Expected saving against running to failure: ${saving}.`;
  return html("p.verdict", html("b", `Order the repair ${when}.`), ` Chance of failure before it is done: ${risk}.`, gain);
}

function formatHealth(health, key = "value") {
  return health?.[key] === null || health?.[key] === undefined ? "" : numberAxis(health.unit).format(+health[key].toPrecision(3));
}

// Builds the line that gives a part's health, and the times of its last forecast and record.
function factsLine(part) {
  const { health } = part;
  const shares = formatHealth(health, "sisters") && ` (its own ${formatHealth(health, "own")}, less the sisters' ${formatHealth(health, "sisters")})`;
  const items = [
    formatHealth(health) && [`${capitalised(withSpaces(health.name))} ${formatHealth(health)}${shares}`],
    part.forecast_at && [`Forecast at ${part.forecast_at}`],
    part.heard_at && ["Last heard ", ageLabel(part.heard_at)],
  ];
  return html("p.facts", items.filter(Boolean).map((item) => html("span", item)));
}

// Draws a bar for each sensor's share in the forecast.
function driverBars(drivers) {
  const bar = (share) => withAttributes(html("meter"), { value: share });
  const rows = drivers.map(([name, share]) => html("li", html("span", name), bar(share), PERCENT.format(+share.toFixed(2))));
  return html("div", html("h4", "The sensors that drive this forecast"), html("ul.drivers", rows));
}

function partTab(part, isShown) {
  const life = part.outlook?.failure && part.outlook.life;
  const tab = link("a.tab", routeOf(part), html("b", withSpaces(part.monitor)), statusBadge(part), small(life && `Life left: ${life}`));
  return withAttributes(tab, { "aria-current": isShown });
}

// Compares a part with its most urgent peers. `count` is the size of the group, including the part.
function peersCard(part, peers, count) {
  const rows = peers.map((peer) => [link("a", routeOf(peer), peer.asset), statusBadge(peer), formatHealth(peer.health), peer.outlook.life]);
  const all = link("a", { farm: part.farm, part: part.monitor }, `all ${formatInteger(count)}`);
  return html(
    "article.sisters",
    html("h3", part.farm ? "Its sisters" : "Others watched alike"),
    html(
      "div.charts",
      part.plots && peersChart(part, peers),
      html("div", table(["Asset", "Status", "Now", "Life left"], rows, true), count > peers.length + 1 && html("p.note", "These are the most urgent of ", all, ".")),
    ),
  );
}

function partCard(part) {
  const { plots } = part;
  const card = html(
    "article.part",
    html("header", html("h3", capitalised(withSpaces(part.monitor))), statusBadge(part)),
    part.doubts.map((reason) => html("p.notice.unwatched", html("b", "A fault may pass unseen. "), reason)),
    html("p.verdict", forecastSummary(part)),
    part.repair && repairAdvice(part.repair),
    factsLine(part),
    part.alarms.filter((alarm) => !alarm.is_doubt).map((alarm) => html(`p.notice.${alarm.severity}`, html("b", `${alarm.name} since ${alarm.since}. `), alarm.message)),
  );
  if (!plots) return populate(card, {}, [html("p.note", "Only the most urgent assets have plots. Run this one alone to see its own.")]);
  const charts = plots.condition.length ? [healthChart(plots), pmfChart(plots), signalChart(plots), rulChart(plots, pageData.backtest?.alpha), farmChart(plots)] : [];
  const alarms = plots.alarms.length ? [alarmChart(plots), alarmLog(plots)] : [];
  return populate(card, {}, [
    html("div.charts", charts, part.drivers.length > 0 && driverBars(part.drivers)),
    html("div.charts", alarms),
    part.quality && qualityDetails(part),
  ]);
}

// Loads the route's asset, and returns its view (see `chooseView`).
async function assetView(route, backRoute) {
  const header = (...rest) => html("header.asset", backRoute && link("a.back", backRoute, "‹ The fleet"), html("h2", route.asset), rest);
  const ownParts = fleet.parts.filter((part) => part.asset === route.asset);
  if (!ownParts.length) return { draw: () => [header(), html("p", "No asset of this name is known.")] };
  const shown = ownParts.find((part) => part.monitor === route.part) ?? ownParts[0];
  const peers = fleet.parts.filter((part) => part.monitor === shown.monitor && part.farm === shown.farm && part !== shown && part.status !== "retired");
  ownParts.sort((a, b) => a.monitor.localeCompare(b.monitor));
  const data = await Promise.all([
    fetchParts([shown, ...peers.slice(0, MAX_PEERS)], true),
    fetchParts(ownParts.length > 1 ? ownParts.slice(0, MAX_PARTS_IN_DETAIL) : []),
  ]);
  const [[part, ...others], tabs] = data;
  const draw = () => [
    header(part.farm && part.farm !== "all" && link("a.quiet", { farm: part.farm }, `Farm ${part.farm}`)),
    ownParts.length > 1 && html("nav.tabs", ownParts.map((ownPart, index) => partTab(tabs[index] ?? ownPart, ownPart === shown))),
    partCard(part),
    others.length > 0 && peersCard(part, others, peers.length + 1),
  ];
  return { data, draw };
}
