// Builds the charts of one part of one asset. A chart's function returns null if it has no data.

const PMF_BARS = 30;
const PERCENT = numberAxis("%", 0.01);

const formatIfKnown = (label, axis, value) => value !== null && `${label} ${axis.format(value)}`.trim();

function trueFailureLayer(plots) {
  return { shape: "verticals", style: "truth", label: "True failure", at: plots.failures };
}

// Plots the estimated health, its forecast fan, and the fault and failure levels.
function healthChart(plots) {
  const [x, value, std, , , faultLevel, failureLevel] = plots.condition;
  if (!withoutNulls(value).length) return null;
  const [ahead = [], low = [], median = [], high = []] = plots.fan;
  const [time, y] = [timeAxis(plots.axis), numberAxis(plots.health.unit)];
  const offset = (sign) => value.map((mean, i) => (mean === null || std[i] === null ? null : mean + sign * 1.645 * std[i]));
  const xRange = extent([...x.filter((_, i) => value[i] !== null), ...ahead, ...plots.failures]);
  const level = (levels) => ({ shape: "line", x: [...x, xRange[1]], y: [...levels, levels.at(-1)] });
  // The fan may run far past the failure level, so it does not set the range.
  const inView = [...value, ...faultLevel, ...failureLevel, ...(failureLevel.at(-1) === null ? median : [])];
  return chart({
    title: `${capitalised(withSpaces(plots.health.name))}${ahead.length ? " and its forecast" : ""}`,
    note: plots.is_fan_sketched && "The fan is drawn straight to where the forecast meets the failure level.",
    x: time, y, xRange, yRange: extent(inView, 0.12),
    layers: [
      { shape: "band", style: "estimate", x, low: offset(-1), high: offset(1) },
      { shape: "line", style: "estimate", label: "Estimate", x, y: value },
      { shape: "line", style: "forecast", label: "Forecast", x: ahead, y: median },
      { shape: "band", style: "forecast", label: "90% interval", x: ahead, low, high },
      { ...level(faultLevel), style: "warning limit", label: "Fault level" },
      { ...level(failureLevel), style: "critical limit", label: "Failure level" },
      trueFailureLayer(plots),
    ],
    readout: {
      x: [...x, ...ahead],
      format: (i) => [time.format(x[i] ?? ahead[i - x.length]), formatIfKnown(i < x.length ? "" : "forecast", y, [...value, ...median][i])],
    },
  });
}

// Plots the measured signal against what the model expected.
function signalChart(plots) {
  const [x, , , measured, expected] = plots.condition;
  if (!withoutNulls([...measured, ...expected]).length) return null;
  const [time, y] = [timeAxis(plots.axis), numberAxis(plots.signal.unit)];
  return chart({
    title: `${capitalised(withSpaces(plots.signal.name))}, measured and expected`,
    x: time, y, xRange: extent(x), yRange: extent([...measured, ...expected], 0.08),
    layers: [
      { shape: "line", style: "expected", label: "Expected by the model", x, y: expected },
      { shape: "dots", style: "estimate", label: "Measured", x, y: measured },
    ],
    readout: { x, format: (i) => [time.format(x[i]), formatIfKnown("measured", y, measured[i]), formatIfKnown("expected", y, expected[i])] },
  });
}

// Plots an asset's own health, and the share of it that its peers ("sisters") on the farm show too.
function farmChart(plots) {
  if (!plots.on_farm.length) return null;
  const [x, own, shared] = plots.on_farm;
  const [time, y] = [timeAxis(plots.axis), numberAxis(plots.health.unit)];
  return chart({
    title: `Its own ${withSpaces(plots.health.name)}, and the sisters' share`,
    note: "What the sisters show too is put down to the weather, and taken off.",
    x: time, y, xRange: extent(x), yRange: extent([...own, ...shared], 0.08),
    layers: [
      { shape: "line", style: "expected", label: "The sisters' share", x, y: shared },
      { shape: "line", style: "estimate", label: "Its own", x, y: own },
    ],
    readout: { x, format: (i) => [time.format(x[i]), formatIfKnown("own", y, own[i]), formatIfKnown("sisters", y, shared[i])] },
  });
}

// Plots a part's health beside that of its peers.
function peersChart(part, peers) {
  const { plots } = part;
  const isComparable = (other) => other?.condition.length && other.axis.stamped === plots.axis.stamped;
  const others = peers.map((peer) => peer.plots).filter(isComparable);
  const [x, value = []] = plots.condition;
  if (!others.length || !withoutNulls(value).length) return null;
  const joined = (column) => others.flatMap((other) => [...other.condition[column], null]);
  const [time, y] = [timeAxis(plots.axis), numberAxis(plots.health.unit)];
  return chart({
    title: `${capitalised(withSpaces(plots.health.name))}, beside theirs`,
    x: time, y,
    xRange: extent([...x.filter((_, i) => value[i] !== null), ...(plots.axis.stamped ? [] : joined(0))]),
    yRange: extent([...value, ...joined(1)], 0.08),
    layers: [
      { shape: "line", style: "sister thin", label: "The others", x: joined(0), y: joined(1) },
      { shape: "line", style: "forecast", label: part.asset, x, y: value },
    ],
    readout: { x, format: (i) => [time.format(x[i]), formatIfKnown("", y, value[i])] },
  });
}

// Draws a small plot of health and its failure level, for a row of the fleet's table.
function sparkline(plots) {
  const [x = [], value = [], , , , , failureLevel = []] = plots?.condition ?? [];
  if (!withoutNulls(value).length) return null;
  const level = failureLevel.at(-1);
  const [px, py] = [linearScale(extent(x.filter((_, i) => value[i] !== null)), 2, 94), linearScale(extent([...value, level]), 29, 3)];
  return svg(
    "svg",
    { class: "spark", viewBox: "0 0 96 32", role: "img", "aria-label": withSpaces(plots.health.name) },
    level !== null && svg("path", { class: "line critical limit thin", d: `M0,${py(level)}H96` }),
    svg("path", { class: "line estimate thin", d: linePath(x, value, px, py) }),
  );
}

function interpolate(at, xs, ys) {
  const next = xs.findIndex((x) => x > at);
  if (next <= 0) return next ? ys.at(-1) : ys[0];
  return ys[next - 1] + ((at - xs[next - 1]) / (xs[next] - xs[next - 1])) * (ys[next] - ys[next - 1]);
}

// Plots the distribution of the RUL. The record's bins hold equal probabilities, so they are
// rebinned into bars of equal width, which are easier to read.
function pmfChart({ pmf, axis }) {
  if (!pmf || pmf.beyond_horizon > 0.995) return null;
  let totalMass = 0;
  const cumulative = [0, ...pmf.mass.map((mass) => (totalMass += mass))];
  const quantile = (level) => interpolate(level, cumulative, pmf.edges);
  const cdf = (time) => interpolate(time, pmf.edges, cumulative);
  const last = Math.max(Math.min(quantile(0.99), 5 * quantile(0.5)), pmf.edges[1]);
  const first = quantile(0.002) < last / 2 ? 0 : quantile(0.002);
  const x = durationAxis(axis.unit, last);
  const unitsPerBar = niceStep(Math.max(last - first, last / 1000) / x.size / PMF_BARS);
  const step = x.size * unitsPerBar;
  const starts = multiples(Math.max(0, first - step * 0.999), last, step);
  const bars = starts.map((start) => [start, start + step, 0, cdf(start + step) - cdf(start)]);
  const isCentral = ([start, end]) => cdf(end) > 0.05 && cdf(start) < 0.95;
  const later = 1 - cdf(bars.at(-1)[1]);
  const beyond = pmf.beyond_horizon >= 0.005 ? ` (beyond the horizon: ${PERCENT.format(+pmf.beyond_horizon.toFixed(2))})` : "";
  return chart({
    title: "When it is likely to fail",
    note: later >= 0.015 && `Later than shown: ${PERCENT.format(+later.toFixed(2))}${beyond}.`,
    x: { ...x, unit: `${x.unit} after the last forecast` },
    y: { ...PERCENT, unit: `% chance in each ${unitsPerBar === 1 ? x.singular : x.format(step)}` },
    xRange: [starts[0], bars.at(-1)[1]],
    yRange: [0, 1.08 * Math.max(...bars.map((bar) => bar[3]))],
    layers: [
      { shape: "boxes", style: "forecast", label: "90% interval", boxes: bars.filter(isCentral) },
      { shape: "boxes", style: "forecast faint", boxes: bars.filter((bar) => !isCentral(bar)) },
      { shape: "verticals", style: "estimate", label: "Median", at: totalMass >= 0.5 ? [quantile(0.5)] : [] },
    ],
    readout: {
      x: bars.map((bar) => bar[1]),
      format: (i) => [`${PERCENT.format(+cdf(bars[i][1]).toFixed(3))} chance of failure within ${x.format(bars[i][1])}`],
    },
  });
}

// Plots the RUL forecasts over time. Where the failure is known it adds the true RUL, with a cone of
// relative width `alpha` if that is given.
function rulChart(plots, alpha) {
  if (!plots.rul.length) return null;
  const [times, segments, ...quantiles] = plots.rul;
  const withGaps = (values) => values.flatMap((value, i) => (i && segments[i] !== segments[i - 1] ? [null, value] : [value]));
  const x = withGaps(times);
  const failure = plots.failures.find((time) => time > x[0]);
  const truthSpan = failure === undefined ? [] : [x[0], failure];
  const truth = (factor) => truthSpan.map((time) => factor * (failure - time));
  // The first forecasts can be far longer than the rest, and would flatten them.
  const medians = withoutNulls(quantiles[1]).sort((a, b) => a - b);
  const typical = medians[Math.floor(0.85 * medians.length)] ?? extent(quantiles[0])[1];
  const latest = quantiles.map((values) => values.at(-1));
  const maxDuration = Math.max(1.6 * typical, 1.3 * (latest[1] ?? latest[0]), Math.min(1.1 * latest[2], 4 * typical), ...truth(1.3));
  if (!withoutNulls(quantiles[0]).length || !maxDuration) return null;
  const [low, median, high] = quantiles.map(withGaps);
  const [time, y] = [timeAxis(plots.axis), durationAxis(plots.axis.unit, maxDuration)];
  const format = (value) => (value === null ? "beyond the horizon" : y.format(+value.toPrecision(3)));
  return chart({
    title: "Life left, as forecast over time",
    note: quantiles[2].some((value) => value === null || value > maxDuration) && "The interval runs off the top where a much longer life was plausible.",
    x: time, y, xRange: extent([...x, ...truthSpan]), yRange: [0, maxDuration],
    layers: [
      { shape: "line", style: "forecast", label: "Median", x, y: median },
      { shape: "band", style: "forecast", label: "90% interval", x, low, high: high.map((value) => value ?? 2 * maxDuration) },
      { shape: "line", style: "truth", label: "Truth", x: truthSpan, y: truth(1) },
      alpha && { shape: "band", style: "truth", label: `±${PERCENT.format(alpha)}`, x: truthSpan, low: truth(1 - alpha), high: truth(1 + alpha) },
    ],
    readout: { x: times, format: (i) => [time.format(times[i]), `${format(quantiles[1][i])} (${format(quantiles[0][i])} to ${format(quantiles[2][i])})`] },
  });
}

// Plots when each alarm was open, with one lane for each rule.
function alarmChart(plots) {
  const ruleNames = new Map(plots.alarms.map((alarm) => [alarm.rule, alarm.name]));
  const lanes = [...ruleNames.keys()].reverse();
  const xRange = extent([...(plots.condition[0] ?? []), ...plots.alarms.map((alarm) => alarm.time), plots.end, ...plots.failures], 0.01);
  const boxes = { warning: [], critical: [] };
  plots.alarms.forEach((alarm, index) => {
    if (alarm.state !== "firing") return;
    const next = plots.alarms.find((later, laterIndex) => laterIndex > index && later.rule === alarm.rule);
    const lane = lanes.indexOf(alarm.rule);
    boxes[alarm.severity].push([alarm.time, next?.time ?? Math.max(plots.end ?? xRange[1], alarm.time), lane - 0.3, lane + 0.3]);
  });
  return chart({
    title: "Alarm timeline",
    isShort: true,
    x: timeAxis(plots.axis),
    y: { unit: "", ticks: () => lanes.map((rule, lane) => [lane, ruleNames.get(rule)]) },
    xRange, yRange: [-0.7, lanes.length - 0.3],
    layers: [
      { shape: "boxes", style: "warning", label: "Warning", boxes: boxes.warning },
      { shape: "boxes", style: "critical", label: "Critical", boxes: boxes.critical },
      trueFailureLayer(plots),
    ],
  });
}
