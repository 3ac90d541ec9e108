// Builds the view that `wearcast evaluate` adds: the scores, and the α-λ and calibration plots.

const METHOD_COLOURS = 6;

const methodStyle = (index) => `method-${index % METHOD_COLOURS}`;

// Plots each life's median forecasts against the true RUL, with a cone of relative width `alpha`.
function alphaLambdaChart({ alpha, methods }) {
  const ends = [0, 1];
  const truth = (factor) => ends.map((share) => factor * (1 - share));
  return chart({
    title: "α-λ: median forecasts against the truth",
    note: "A line for each life. Above the cone, a forecast promised too much; below it, too little.",
    x: { ...PERCENT, unit: "% of life used" },
    y: { ...PERCENT, unit: "life left, % of the whole life" },
    xRange: ends, yRange: [0, 1.4],
    layers: [
      { shape: "band", style: "truth", label: `±${PERCENT.format(alpha)}`, x: ends, low: truth(1 - alpha), high: truth(1 + alpha) },
      ...methods.map(({ name, paths }, index) => ({
        shape: "line", style: `thin ${methodStyle(index)}`, label: name,
        x: paths.flatMap(([x]) => [...x, null]), y: paths.flatMap(([, y]) => [...y, null]),
      })),
      { shape: "line", style: "truth", label: "Truth", x: ends, y: truth(1) },
    ],
  });
}

// Plots the observed share of failures against the forecast probability, for each method.
function calibrationChart({ levels, methods }) {
  return chart({
    title: "Calibration: do the stated chances hold?",
    note: "Above the diagonal, failures came sooner than forecast; below it, later. Few failures make a rough curve.",
    x: { ...PERCENT, unit: "% chance of failure, as forecast" },
    y: { ...PERCENT, unit: "% that had failed by then" },
    xRange: [0, 1], yRange: [0, 1],
    layers: [
      { shape: "line", style: "truth limit", label: "Ideal", x: [0, 1], y: [0, 1] },
      ...methods.map(({ name, calibration }, index) => ({ shape: "line", style: methodStyle(index), label: name, x: levels, y: calibration ?? [] })),
    ],
  });
}

function backtestView(backtest) {
  const hasCurves = backtest.methods.some((method) => method.calibration);
  const tableWithNote = ({ header, rows, note, is_text }) => [table(header, rows, is_text), html("p.note", note)];
  return html(
    "section.backtest",
    html("h2", "Backtest"),
    html(
      "article",
      hasCurves && html("div.charts", alphaLambdaChart(backtest), calibrationChart(backtest)),
      backtest.tables.map((scoreTable) => html("div.scores", html("h3", scoreTable.title), tableWithNote(scoreTable))),
      backtest.details.map((scoreTable) => html("details", html("summary", scoreTable.title), tableWithNote(scoreTable))),
    ),
  );
}
