// Draws a chart as SVG at the size that it has on the page.
//
// A chart is {title, note, x, y, xRange, yRange, layers, readout}, where x and y are axes. A layer
// is {shape, style, label} and the data that its shape takes. A null in the data breaks a line.

const MARGIN = { top: 22, right: 10, bottom: 22 };
const CHARACTER_PX = 7.4;

// Splits the indices below `length` into the unbroken runs for which `isKnown` is true.
function contiguousRuns(length, isKnown) {
  const runs = [[]];
  for (let index = 0; index < length; index++) {
    if (isKnown(index)) runs.at(-1).push(index);
    else if (runs.at(-1).length) runs.push([]);
  }
  return runs.filter((run) => run.length);
}

function linePath(x, y, px, py) {
  const runs = contiguousRuns(x.length, (i) => y[i] !== null);
  // The empty stroke at the end shows a lone point as a dot.
  return runs.map((run) => `M${run.map((i) => `${px(x[i])},${py(y[i])}`).join("L")}h0`).join("");
}

// Each shape turns a layer into an SVG path. `px` and `py` convert x and y values to pixels.
const SHAPES = {
  line: ({ x, y }, px, py) => svg("path", { d: linePath(x, y, px, py) }),
  dots: ({ x, y }, px, py) =>
    svg("path", { d: x.map((_, i) => (y[i] === null ? "" : `M${px(x[i])},${py(y[i])}h0`)).join("") }),
  band({ x, low, high }, px, py) {
    const side = (run, y) => run.map((i) => `${px(x[i])},${py(y[i])}`).join("L");
    const runs = contiguousRuns(x.length, (i) => low[i] !== null && high[i] !== null);
    return svg("path", { d: runs.map((run) => `M${side(run, low)}L${side([...run].reverse(), high)}Z`).join("") });
  },
  boxes: ({ boxes }, px, py) =>
    svg("path", {
      d: boxes
        .map(([left, right, bottom, top]) => {
          const width = Math.max(px(right) - px(left) - 1, 3);
          return `M${px(right) - width},${py(bottom)}V${py(top)}h${width}V${py(bottom)}Z`;
        })
        .join(""),
    }),
  verticals: ({ at }, px) => svg("path", { d: at.map((x) => `M${px(x)},0V1000`).join("") }),
};

// Returns a function that maps values from `low` to `high` onto the pixels `from` to `to`.
function linearScale([low, high], from, to) {
  const project = (value) => from + ((value - low) / (high - low)) * (to - from);
  return (value) => Math.round(10 * Math.max(-1e5, Math.min(1e5, project(value)))) / 10;
}

// Draws a chart's axes and layers into its frame, replacing what was there.
function drawChart(frame, spec) {
  const { clientWidth: width, clientHeight: height } = frame;
  const top = spec.y.unit ? MARGIN.top : 6;
  const bottom = height - MARGIN.bottom - (spec.x.unit ? 15 : 0);
  const yTicks = spec.y.ticks(...spec.yRange, (bottom - top) / 22);
  const left = 10 + CHARACTER_PX * Math.max(3, ...yTicks.map(([, text]) => text.length));
  const right = width - MARGIN.right;
  const [px, py] = [linearScale(spec.xRange, left, right), linearScale(spec.yRange, bottom, top)];
  const text = (x, y, anchor, content) => svg("text", { x, y, "text-anchor": anchor }, content);
  const box = { x: left, y: top - 3, width: right - left + 3, height: bottom - top + 5 };
  const cursor = svg("path", { class: "cursor" });
  const image = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": spec.title },
    yTicks.map(([value, label]) => [
      svg("path", { class: "grid", d: `M${left},${py(value)}H${right}` }),
      text(left - 6, py(value) + 4, "end", label),
    ]),
    spec.x.ticks(...spec.xRange, (right - left) / 64).map(([value, label]) => [
      svg("path", { class: "axis", d: `M${px(value)},${bottom}v4` }),
      text(Math.min(px(value), width - (CHARACTER_PX * label.length) / 2), bottom + 17, "middle", label),
    ]),
    svg("path", { class: "axis", d: `M${left},${bottom}H${right}` }),
    text(0, 11, "start", spec.y.unit),
    text(right, height - 3, "end", spec.x.unit),
    // A nested SVG element clips what lies outside the ranges.
    svg(
      "svg",
      { ...box, viewBox: Object.values(box).join(" ") },
      spec.layers.map((layer) => populate(SHAPES[layer.shape](layer, px, py), { class: `${layer.shape} ${layer.style}` }, [])),
      cursor,
    ),
  );
  const readout = html("div.readout");
  frame.replaceChildren(image, readout);
  if (spec.readout) attachReadout(image, cursor, readout, spec.readout, px);
}

// Shows a cursor and the values at the readout's `x` that is nearest to the pointer.
function attachReadout(image, cursor, readout, { x, format }, px) {
  image.addEventListener("pointermove", (event) => {
    const pointer = event.clientX - image.getBoundingClientRect().left;
    const distances = x.map((value) => Math.abs(px(value) - pointer));
    const nearest = distances.indexOf(Math.min(...distances));
    cursor.setAttribute("d", `M${px(x[nearest])},0V1000`);
    readout.textContent = format(nearest).filter(Boolean).join(" · ");
  });
  image.addEventListener("pointerleave", () => {
    cursor.removeAttribute("d");
    readout.textContent = "";
  });
}

const chartSpecs = new WeakMap();
const resizeObserver = new ResizeObserver((entries) => {
  for (const { target } of entries) if (target.clientWidth) drawChart(target, chartSpecs.get(target));
});

// Draws every chart on the page, and redraws it when its size changes. The observer reports each
// frame before the next paint, so new charts appear with no flicker.
function drawCharts() {
  resizeObserver.disconnect();
  document.querySelectorAll(".frame").forEach((frame) => resizeObserver.observe(frame));
}

function legend(layers) {
  const labelled = layers.filter((layer) => layer.label);
  const sample = ({ shape, style }) => {
    const outlines = { band: "M0,1H18V11H0Z", boxes: "M3,1H15V11H3Z", dots: "M4,6h0M14,6h0", verticals: "M9,0V12" };
    return svg("svg", { viewBox: "0 0 18 12" }, svg("path", { class: `${shape} ${style}`, d: outlines[shape] ?? "M0,6H18" }));
  };
  return html("div.legend", labelled.map((layer) => html("span", sample(layer), layer.label)));
}

function hasData({ y, low, at, boxes }) {
  return withoutNulls(y ?? low ?? at ?? boxes).length > 0;
}

// Returns a chart's figure, with its title and legend. Its frame stays empty until `drawCharts` runs.
function chart(spec) {
  const layers = spec.layers.filter((layer) => layer && hasData(layer));
  const frame = html(spec.isShort ? "div.frame.short" : "div.frame");
  chartSpecs.set(frame, { ...spec, layers });
  return html("figure", html("figcaption", spec.title), frame, legend(layers), spec.note && html("p.note", spec.note));
}
