// Builds the fleet's view: a notice of unwatched parts, the filters, and one page of assets, sorted
// worst first or by repair date.

const ASSETS_PER_PAGE = 25;
const MAX_UNWATCHED_NAMED = 3;

const STATUS_FILTERS = [
  { name: "", label: "In all", has: () => true },
  { name: "attention", label: "Need attention", has: (part) => part.urgent },
  { name: "unwatched", label: "Not fully watched", has: (part) => part.unwatched },
  ...["failed", "degrading", "learning"].map((name) => ({ name, label: capitalised(name), has: (part) => part.status === name })),
  // An asset counts as healthy or retired only if its worst part is.
  ...["healthy", "retired"].map((name) => ({ name, label: capitalised(name), has: (part) => part.status === name && part.worst.status === name })),
];

const countAssets = (parts) => new Set(parts.map((part) => part.asset)).size;
const intervalNote = (text) => text && html("small.interval", text);

function nameCell(part) {
  return [link("a.name", routeOf(part), part.asset), small([withSpaces(part.monitor), part.farm !== "all" && part.farm].filter(Boolean).join(" · "))];
}

function statusCell(part) {
  return [statusBadge(part), part.heard_at ? html("small", "Heard ", ageLabel(part.heard_at)) : small(part.last_reading && `Read ${part.last_reading}`)];
}

function lifeCell({ outlook, remark }) {
  return outlook.life ? [html("b", capitalised(outlook.life)), intervalNote(outlook.life_interval)] : [small(remark)];
}

function alarmsCell({ alarms }) {
  return alarms.map((alarm) => html(`span.alarm.${alarm.severity}`, alarm.name));
}

// Says why a part needs attention: why it is not fully watched, and its last non-sensor alarm.
function attentionReasons({ alarms, doubts: unwatchedReasons }) {
  const faultAlarm = alarms.filter((alarm) => !alarm.is_doubt).at(-1);
  return [unwatchedReasons.length > 0 && html("small.doubt", unwatchedReasons.join(" ")), faultAlarm && html("small", `Raised at ${faultAlarm.since}: ${faultAlarm.message}`)];
}

// A column is a code for the style sheet, a title, a hint, and a function that returns a part's cell.
// If that returns "", the cell before it spans both columns.
const FLEET_COLUMNS = [
  ["asset", "Asset", "worst first", nameCell],
  ["status", "Status", "", statusCell],
  ["life", "Life left", "median, 90% interval", lifeCell],
  ["failure", "Failure expected", "median, 90% interval", ({ outlook }) => outlook.life && [outlook.failure, intervalNote(outlook.failure_interval)]],
  ["alarms", "Open alarms", "", alarmsCell],
  ["trend", "Trend", "", (part) => [sparkline(part.plots)]],
  ...(pageData.is_live ? [] : [["quality", "Data quality", "worst input", ({ quality }) => [html(quality.is_poor ? "span.alarm.warning" : "span", quality.text), small(quality.note)]]]),
];

const REPAIR_COLUMNS = [
  ["asset", "Asset", "soonest first", nameCell],
  ["status", "Status", "", statusCell],
  ["order", "Order the repair", "", ({ repair }) => [repair && html("b", capitalised(repair.when)), small(repair?.ahead)]],
  ["risk", "Risk", "of failing before it is done", ({ repair }) => [repair?.risk]],
  ["saving", "Saving", "against running to failure", ({ repair }) => [repair?.saving]],
  ["life", "Life left", "median, 90% interval", lifeCell],
  ["alarms", "Open alarms", "", alarmsCell],
];

// Builds the table of assets. Each row is the part to show, and all the parts of its asset.
function fleetTable(columns, rows) {
  const head = html("thead", html("tr", columns.map(([code, title, hint]) => withAttributes(html("th", title, small(hint)), { "data-column": code }))));
  const chip = (part) => link(`a.chip.${part.status}`, routeOf(part), html("span.status", withSpaces(part.monitor)), html("span.label", ` ${part.label}`));
  const bodies = rows.map(([part, assetParts]) => {
    const cells = columns.map(([, , , cell]) => cell(part));
    const below = [...attentionReasons(part), assetParts.length > 1 && html("div.chips", assetParts.map(chip))].filter(Boolean);
    return html(
      `tbody.${part.alarms[0]?.severity ?? (part.doubts.length ? "unwatched" : "no-alarm")}`,
      html("tr", columns.map(([code, title], i) => cells[i] && populate(html("td"), { "data-column": code, "data-title": title, colspan: cells[i + 1] === "" ? 2 : 1 }, cells[i]))),
      below.length > 0 && html("tr.below", populate(html("td"), { colspan: columns.length }, below)),
    );
  });
  return html("table.fleet", head, bodies);
}

// The filter controls are built once, so that an update never erases what is being typed.
const controls = (() => {
  const control = (node, name, label) => {
    node.addEventListener("input", () => replaceRoute({ ...currentRoute(), [name]: node.value, page: "" }));
    return withAttributes(node, { name, "aria-label": label });
  };
  const search = control(withAttributes(html("input"), { type: "search", placeholder: "Find an asset" }), "find", "Find an asset");
  const [farm, part] = [control(html("select"), "farm", "Farm"), control(html("select"), "part", "Part")];
  const tiles = html("div.tiles");
  return { search, farm, part, tiles, node: html("div.controls", tiles, html("div.filters", farm, part, search)) };
})();

// Fills a drop-down with the distinct values, and hides it if there is nothing to choose.
function setOptions(select, allLabel, values, chosen = "") {
  const names = [...new Set([...values, chosen])].filter(Boolean).sort();
  if (select.optionsSignature !== JSON.stringify(names)) {
    select.optionsSignature = JSON.stringify(names);
    select.replaceChildren(new Option(allLabel, ""), ...names.map((name) => new Option(withSpaces(name), name)));
  }
  select.value = chosen;
  select.hidden = names.length < 2 && !chosen;
}

// Sets the filters from the route, and counts the matching assets on each status tile.
function updateControls(route, matching) {
  if (controls.search.value !== (route.find ?? "")) controls.search.value = route.find ?? "";
  setOptions(controls.farm, "All farms", fleet.parts.map((part) => part.farm), route.farm);
  setOptions(controls.part, "All parts", fleet.parts.map((part) => part.monitor), route.part);
  const tiles = STATUS_FILTERS.flatMap(({ name, label, has }) => {
    const [count, isChosen] = [countAssets(matching.filter(has)), name === (route.show ?? "")];
    const tile = link(`a.tile.${name || "all"}`, { ...route, show: name, page: "" }, html("b", formatInteger(count)), label);
    return count || isChosen || !name ? [withAttributes(tile, { "aria-current": isChosen })] : [];
  });
  controls.tiles.replaceChildren(...tiles);
}

function unwatchedNotice(named, count) {
  const items = named.map((part) => html("li", link("a", routeOf(part), part.asset), html("span.quiet", ` ${withSpaces(part.monitor)}: `), part.doubts.join(" ")));
  const rest = count > named.length && html("li", link("a", { show: "unwatched" }, `and ${formatInteger(count - named.length)} more`));
  return html("div.notice.unwatched", html("b", "Not fully watched, so a fault may pass unseen"), html("ul.log", items, rest));
}

function pagination(route, page, count) {
  const [first, last] = [page * ASSETS_PER_PAGE + 1, Math.min((page + 1) * ASSETS_PER_PAGE, count)];
  return html(
    "p.paging",
    page > 0 && link("a.tile", { ...route, page }, "‹ Previous"),
    html("span.quiet", !count ? "No asset matches." : count > ASSETS_PER_PAGE && `${formatInteger(first)} to ${formatInteger(last)} of ${formatInteger(count)}`),
    last < count && link("a.tile", { ...route, page: page + 2 }, "Next ›"),
  );
}

function groupByAsset(parts) {
  const groups = new Map();
  for (const part of parts) groups.get(part.asset)?.push(part) ?? groups.set(part.asset, [part]);
  return groups;
}

// Filters the fleet by the route, loads one page of it, and returns its view (see `chooseView`).
async function fleetView(route) {
  const isRepairs = route.view === "repairs";
  const words = (route.find ?? "").toLowerCase().split(/\s+/);
  const matching = fleet.parts.filter((part) => {
    const text = `${part.asset} ${part.monitor} ${part.farm ?? ""}`.toLowerCase();
    const fits = (name, value) => !route[name] || route[name] === value;
    return (!isRepairs || part.repair) && fits("farm", part.farm) && fits("part", part.monitor) && words.every((word) => text.includes(word));
  });
  for (const parts of groupByAsset(matching).values()) parts.forEach((part) => (part.worst = parts[0]));
  const chosen = matching.filter((STATUS_FILTERS.find(({ name }) => name === route.show) ?? STATUS_FILTERS[0]).has);
  const leading = isRepairs ? chosen.sort((a, b) => a.repair - b.repair) : [...groupByAsset(chosen).values()].map(([worst]) => worst);
  const page = Math.max(0, Math.min(Math.ceil(leading.length / ASSETS_PER_PAGE), parseInt(route.page) || 1) - 1);
  const unwatched = route.show === "unwatched" ? [] : fleet.parts.filter((part) => part.unwatched);
  const [shown, named] = await Promise.all([
    fetchParts(leading.slice(page * ASSETS_PER_PAGE, (page + 1) * ASSETS_PER_PAGE)),
    fetchParts(unwatched.slice(0, MAX_UNWATCHED_NAMED)),
  ]);
  const draw = () => {
    const partsOf = groupByAsset(isRepairs ? [] : fleet.parts);
    const byName = (a, b) => a.monitor.localeCompare(b.monitor);
    const rows = shown.map((part) => [part, (partsOf.get(part.asset) ?? []).sort(byName)]);
    updateControls(route, matching);
    return [
      rows.length > 0 && fleetTable(isRepairs ? REPAIR_COLUMNS : FLEET_COLUMNS, rows),
      fleet.parts.length > 0 && pagination(route, page, leading.length),
      isRepairs && html("p.paging", withAttributes(html("a.tile", "Download all as CSV"), { href: csvUrl(), download: "repairs.csv" })),
    ];
  };
  const notice = () => named.length > 0 && unwatchedNotice(named, unwatched.length);
  return { data: [shown, named], draw, notice, hasControls: fleet.parts.length > 1 };
}
