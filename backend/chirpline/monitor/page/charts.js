// Line charts, and the run's recent history in them.

import { byId, html, note, percent, put, short, svg } from "./draw.js";

const LEFT = 56, RIGHT = 6, TOP = 7, BOTTOM = 17;
const COLOURS = 5, BUSIEST = 4, SHORTEST_SPAN_S = 30;

// Each line is {values, tone}, and has a place in the legend if it has a name.
export function drawChart(id, { xs, lines, xRange, yRange, xLabel, yLabel, height = 112 }) {
  const width = Math.max(byId(id).clientWidth, 200);
  const scale = ([low, high], start, end) => (value) => start + ((value - low) / (high - low || 1)) * (end - start);
  const toX = scale(xRange, LEFT, width - RIGHT), toY = scale(yRange, height - BOTTOM, TOP);
  const ticks = ([low, high]) => [low, (low + high) / 2, high];
  const points = (values) => values.map((y, i) => `${toX(xs[i]).toFixed(1)},${toY(y).toFixed(1)}`).join(" ");
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}` },
    ticks(yRange).flatMap((y) => [
      svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: toY(y), y2: toY(y) }),
      svg("text", { class: "end", x: LEFT - 5, y: toY(y) + 4 }, yLabel(y)),
    ]),
    ticks(xRange).map((x, i) => svg("text", { class: ["", "middle", "end"][i], x: toX(x), y: height - 2 }, xLabel(x))),
    lines.map(({ values, tone }) => svg("polyline", { class: `trace ${tone}`, points: points(values) })),
  );
  const keys = lines.filter(({ name }) => name).map(({ name, tone }) => html("span", {}, html("i", { class: `key ${tone}` }), name));
  put(id, picture, html("p", { class: "legend" }, keys));
}

export function drawHistory({ elapsed_s: times, charts }, { stages }) {
  const chart = (name, yLabel, choose, top) => {
    if (times.length < 2) return put(`chart-${name}`, note("No history yet."));
    const lines = choose(Object.entries(charts[name])).map(([name, values], i) => ({ name, values, tone: `line${i % COLOURS}` }));
    const xs = times.map((time) => time - times.at(-1));
    drawChart(`chart-${name}`, {
      xs,
      lines,
      xRange: [SHORTEST_SPAN_S * Math.floor(xs[0] / SHORTEST_SPAN_S), 0],
      yRange: [0, top ?? roundUp(Math.max(...lines.flatMap(({ values }) => values)))],
      xLabel: (x) => (x ? `−${-x} s` : "latest"),
      yLabel,
    });
  };
  const all = (lines) => lines;
  const measured = (lines) => lines.filter(([name]) => ["source", "integrate"].includes(stages[name]?.role));
  chart("searched", short, all);
  chart("busy", percent, busiest, 1);
  chart("bytes", (y) => short(y, "B/s"), measured);
  chart("memory", (y) => short(y, "B"), all);
}

// They keep the pipeline's order, so that colours do not swap as their ranks do.
function busiest(lines) {
  const sum = ([, values]) => values.reduce((total, value) => total + value, 0);
  const chosen = [...lines].sort((a, b) => sum(b) - sum(a)).slice(0, BUSIEST);
  return lines.filter((line) => chosen.includes(line));
}

function roundUp(value) {
  if (!(value > 0)) return 1;
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= value * 0.999);
}
