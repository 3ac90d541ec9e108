// Loads the page's data. A report embeds all of it, and the live page fetches it from its server.
//
// A part is one monitor's view of one asset. The index has a few fields of every part, worst
// first, and `fetchParts` gives the details of the parts that are shown.

const pageData = JSON.parse(document.getElementById("data").textContent);
const REQUEST_TIMEOUT_MS = 15000;

const fleet = { headline: "", parts: [], version: "" };
// The live page tracks the feed's current problem, the time of its last record, and how far the
// server's clock is ahead of the browser's.
const feed = { problem: "", heard_at: null, clockOffsetS: 0 };

function loadIndex({ headline, fields, rows }) {
  const parts = rows.map((row) => Object.fromEntries(fields.map((name, column) => [name, row[column]])));
  Object.assign(fleet, { headline, parts });
}

async function fetchJson(path, query) {
  const reply = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  if (!reply.ok) throw new Error(`${path} answered ${reply.status}`);
  return reply.json();
}

// Fetches the feed's state, and the fleet's index if its version has changed.
async function refreshIndex() {
  const { fleet: index, version, now, problem, heard_at } = await fetchJson("page/fleet", { version: fleet.version });
  Object.assign(feed, { problem, heard_at, clockOffsetS: now - Date.now() / 1000 });
  if (index) loadIndex(index);
  fleet.version = version;
}

// Returns the details of these parts. The server sends few plot points unless `withAllPoints` is set.
async function fetchParts(parts, withAllPoints = false) {
  if (!pageData.is_live) return parts.map(({ id }) => pageData.parts[id]);
  if (!parts.length) return [];
  return fetchJson("page/parts", { ids: parts.map(({ id }) => id).join(), ...(withAllPoints && { full: 1 }) });
}

function csvUrl() {
  if (pageData.is_live) return "repairs.csv";
  return (pageData.csvUrl ??= URL.createObjectURL(new Blob([pageData.csv], { type: "text/csv" })));
}

// Says how long ago a time in seconds since 1970 was, by the server's clock.
function formatAge(since) {
  const seconds = Math.max(0, Date.now() / 1000 + feed.clockOffsetS - since);
  const [name, size] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, unitS]) => seconds >= 2 * unitS) ?? [];
  if (name) return `${formatCount(Math.floor(seconds / size), name)} ago`;
  return seconds < 5 ? "just now" : `${Math.floor(seconds)} s ago`;
}

// Returns a label such as "3 minutes ago", which `refreshAges` keeps up to date.
const ageLabel = (since) => withAttributes(html("span", formatAge(since)), { "data-since": since });

function refreshAges() {
  for (const node of document.querySelectorAll("[data-since]")) node.textContent = formatAge(node.dataset.since);
}
