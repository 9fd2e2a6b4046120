// The pipeline, from left to right, with a row for each method.

import { percent, put, short, stacked, svg } from "./draw.js";

const WIDTH = 112, HEIGHT = 66, GAP = 68, ROW = 90, TOP = 16, PAD = 8, BEND = 18;
const LONGEST_NAME = 13, LONGEST_CAPTION = 19;

export function drawGraph({ stages, links }, rates) {
  const { places, width, height } = layOut(Object.keys(stages), links);
  const picture = svg(
    "svg",
    { viewBox: `-1 0 ${width + 2} ${height}`, role: "img", "aria-label": "The stages and their links" },
    links.map((link, index) => drawLink(link, rates.link_bytes_per_s[index], places, stages[link.sender])),
    Object.entries(stages).map(([name, stage]) => drawStage(name, stage, rates, places.get(name))),
  );
  picture.style.maxWidth = `${1.2 * width}px`;
  put("graph", picture);
}

function layOut(names, links) {
  const depths = new Map(), columns = [];
  for (const name of names) {
    const parents = links.filter((link) => link.receiver === name);
    const depth = Math.max(0, ...parents.map((link) => depths.get(link.sender) + 1));
    depths.set(name, depth);
    (columns[depth] ??= []).push(name);
  }
  const rows = Math.max(1, ...columns.map((column) => column.length)), places = new Map();
  columns.forEach((column, depth) =>
    column.forEach((name, row) =>
      places.set(name, { x: depth * (WIDTH + GAP), y: TOP + (row + (rows - column.length) / 2) * ROW }),
    ),
  );
  return { places, width: Math.max(1, columns.length) * (WIDTH + GAP) - GAP, height: rows * ROW - 4 };
}

function drawLink(link, bytesPerS, places, sender) {
  const from = places.get(link.sender), to = places.get(link.receiver);
  const [x0, y0, x1, y1] = [from.x + WIDTH, from.y + HEIGHT / 2, to.x, to.y + HEIGHT / 2];
  const full = link.queue_limit > 0 && link.queue_depth >= link.queue_limit;
  // A link bends at once and then runs level, which leaves its labels clear of its neighbours.
  const level = x0 + BEND, bend = (x0 + level) / 2, x = ((y0 === y1 ? x0 : bend) + x1) / 2, y = y1;
  // Links that carry only candidates cross each other, and have no rate worth a label.
  const labelled = !["sift", "refine"].includes(sender.role);
  return svg(
    "g",
    { class: `link ${link.transport === "fused" ? "fused" : ""} ${full ? "warning" : ""}` },
    svg("path", { d: `M${x0} ${y0}C${bend} ${y0} ${bend} ${y1} ${level} ${y1}H${x1}` }),
    labelled && sender.role !== "search" && svg("text", { class: "middle rate", x, y: y - 5 }, short(bytesPerS, "B/s")),
    (labelled || full) && link.queue_limit > 0 &&
      svg("text", { class: "middle", x, y: y + 13 }, `${link.queue_depth} of ${link.queue_limit}`),
  );
}

function drawStage(name, stage, rates, { x, y }) {
  const own = rates.stages[name];
  const [tone, flag] = condition(name, stage, rates);
  const title = stage.method ? stage.role : name;
  const workers = stage.workers.length > 1 ? ` ×${stage.workers.length}` : "";
  const work = own.operations_per_s ? short(own.operations_per_s, "op/s") : "";
  const shares = [["busy", own.busy], ["blocked", own.blocked], ["waiting", 1]];
  return svg(
    "g",
    { class: `stage ${tone}`, transform: `translate(${x} ${y})`, "data-stage": name },
    svg("rect", { class: "box", width: WIDTH, height: HEIGHT, rx: 7 }),
    svg("text", { x: 2, y: -4 }, clipped(stage.method, LONGEST_CAPTION)),
    svg("text", { class: "name", x: PAD, y: 17 }, clipped(title, LONGEST_NAME - workers.length) + workers),
    stacked(shares, PAD, 24, WIDTH - 2 * PAD, 6),
    svg("text", { x: PAD, y: 44 }, percent(own.busy)),
    svg("text", { class: "end", x: WIDTH - PAD, y: 44 }, work),
    svg("text", { class: tone ? "flag" : "", x: PAD, y: 59 }, flag),
  );
}

function condition(name, stage, { stages, bottleneck }) {
  if (["failed", "restarting"].includes(stage.state)) return ["bad", stage.state];
  if (bottleneck?.stage === name && bottleneck.limiting) return ["warning", "bottleneck"];
  if (stages[name].drops_per_s > 0) return ["warning", "dropping"];
  return ["", stage.state === "running" ? `${stage.latency_s.toFixed(2)} s behind` : stage.state];
}

const clipped = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
