// Starts the page: renders its header and the view that the URL names, and polls if the page is live.

const POLL_INTERVAL_MS = 2000;
const UNREACHABLE = "The server does not answer. What is shown may be out of date.";

const [liveIndicator, banner, title, tabs, notice, view] = ["span.live-indicator", "div", "h1", "nav.views", "div", "div"].map((selector) => html(selector));
// The link "The fleet" leads back to this route, so that the filters are kept.
let lastFleetRoute = {};
let renderedSignature = "";
let latestRenderId = 0;

const setChildren = (node, ...children) => node.replaceChildren(...children.flat().filter(Boolean));

// Changes the route without adding a history entry, as is needed for each letter of a search.
function replaceRoute(route) {
  history.replaceState(null, "", routeToHash(route));
  render();
}

function renderHeader(route) {
  const { problem } = feed;
  const isAllClear = !fleet.parts.some((part) => part.urgent);
  title.textContent = problem && isAllClear ? "The fleet's state is not known" : fleet.headline;
  title.hidden = Boolean(route.asset) || route.view === "backtest";
  document.title = `${route.asset ?? title.textContent} · Wearcast`;
  if (banner.textContent !== problem) setChildren(banner, problem && withAttributes(html("p.notice.critical", html("b", problem)), { role: "alert" }));
  const lastRecord = feed.heard_at && html("span.quiet", " · last record ", ageLabel(feed.heard_at));
  setChildren(liveIndicator, pageData.is_live && [html(`span.status.${problem ? "failed" : "healthy"}`, problem ? "Not live" : "Live"), lastRecord]);
}

function renderTabs(route) {
  const views = [["", "Fleet"], fleet.parts.some((part) => part.repair) && ["repairs", "Repairs"], pageData.backtest && ["backtest", "Backtest"]].filter(Boolean);
  const tab = ([name, label]) => withAttributes(link("a", { view: name }, label), { "aria-current": !route.asset && name === (route.view ?? "") });
  setChildren(tabs, views.length > 1 && views.map(tab));
}

// Returns the route's view, or a promise of it. A view is {draw, data, notice, hasControls}, of which
// only `draw` is required. The live page redraws a view when its `data` change.
function chooseView(route) {
  if (route.asset) return assetView(route, lastFleetRoute);
  lastFleetRoute = route;
  if (!pageData.is_live && !route.view && countAssets(fleet.parts) === 1) return assetView({ asset: fleet.parts[0].asset });
  return route.view === "backtest" && pageData.backtest ? { draw: () => backtestView(pageData.backtest) } : fleetView(route);
}

// Loads and draws the current route, unless nothing has changed or a later call has overtaken this one.
async function render() {
  const [route, renderId] = [currentRoute(), ++latestRenderId];
  const chosen = await Promise.resolve(chooseView(route)).catch(() => null);
  if (renderId !== latestRenderId) return;
  if (!chosen) feed.problem = UNREACHABLE;
  renderHeader(route);
  const signature = chosen && `${location.hash} ${fleet.version} ${pageData.is_live ? JSON.stringify(chosen.data) : ""}`;
  if (!chosen || signature === renderedSignature) return;
  // An update of the same route keeps the expanded sections and the keyboard focus.
  const isUpdate = renderedSignature.startsWith(`${location.hash} `);
  const wereOpen = [...view.querySelectorAll("details")].map((details) => isUpdate && details.open);
  const links = () => [...document.querySelectorAll("a, summary")];
  const focused = links().indexOf(document.activeElement);
  renderedSignature = signature;
  renderTabs(route);
  controls.node.hidden = !chosen.hasControls;
  setChildren(notice, chosen.notice?.());
  setChildren(view, chosen.draw());
  view.querySelectorAll("details").forEach((details, index) => (details.open = wereOpen[index]));
  if (isUpdate) links()[focused]?.focus({ preventScroll: true });
  drawCharts();
}

// Fetches the live fleet, redraws the page, and schedules the next poll.
async function poll() {
  try {
    await refreshIndex();
    // Redrawing would take away the text that is being selected, or the link being pressed.
    if (getSelection().isCollapsed && !view.matches(":active")) await render();
    else renderHeader(currentRoute());
  } catch {
    feed.problem = UNREACHABLE;
    renderHeader(currentRoute());
  }
  setTimeout(poll, POLL_INTERVAL_MS);
}

populate(document.querySelector("main"), {}, [
  html(
    "header.top",
    html("div.bar", link("a.brand", {}, "Wearcast"), pageData.is_simulated && html("span.simulated", "Simulated data"), tabs, liveIndicator),
    banner,
    title,
  ),
  notice,
  withAttributes(controls.node, { hidden: "" }),
  view,
  html(
    "footer",
    html("p.quiet", `${pageData.source} Dates are in UTC.`),
    pageData.rejections?.length > 0 && html("details", html("summary", "Why rows were rejected"), html("ul.log", pageData.rejections.map((reason) => html("li", reason)))),
    html("p.note", "Life left is counted from each asset's last forecast. Failure should fall inside the 90% interval nine times in ten; “wearcast evaluate” measures whether it does on your own history. Plots of long histories show a sample of the forecasts."),
  ),
]);
addEventListener("hashchange", () => render().then(() => scrollTo(0, 0)));
if (pageData.is_live) {
  poll();
  setInterval(refreshAges, 1000);
} else {
  loadIndex(pageData.fleet);
  render();
}
