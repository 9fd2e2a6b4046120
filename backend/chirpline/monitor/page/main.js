// Asks the server for each new view of the run, and shows it.

import { drawAntennas } from "./antennas.js";
import { drawCandidates } from "./candidates.js";
import { drawHistory } from "./charts.js";
import { byId, html, put } from "./draw.js";
import { drawFlags } from "./flags.js";
import { drawGraph } from "./graph.js";
import { drawCounters, drawLinks, drawMethods, drawStages, drawSummary } from "./tables.js";

const VERSION = 1, TIMEOUT_MS = 10000, RETRY_MS = 1000;
const ENDED = ["complete", "interrupted", "failed"];

function drawVerdict({ level, title, detail }, frozen) {
  byId("banner").className = level;
  byId("run").classList.toggle("frozen", frozen);
  // A screen reader would announce the same words again.
  if (byId("verdict").textContent !== title) put("verdict", title);
  if (byId("detail").textContent !== detail) put("detail", detail);
  document.title = `${title} · Chirpline`;
}

function draw({ verdict, snapshot, rates, history }) {
  drawVerdict(verdict, verdict.title === "Stale");
  byId("run").hidden = !snapshot;
  if (!snapshot) return;
  const { bottleneck } = rates;
  put("telescope", snapshot.telescope);
  const label = bottleneck?.limiting ? "Bottleneck: " : "Busiest stage: ";
  put("bottleneck", bottleneck ? [label, html("b", {}, bottleneck.stage), ` (${bottleneck.text})`] : []);
  drawSummary(snapshot, rates);
  drawGraph(snapshot, rates);
  drawMethods(snapshot);
  drawHistory(history, snapshot);
  drawCandidates(snapshot.candidates);
  drawFlags(snapshot);
  drawAntennas(snapshot.stages.survey?.status);
  drawCounters(snapshot, rates);
  drawStages(snapshot, rates);
  drawLinks(snapshot, rates);
}

// The server answers once it has a view other than the numbered one. Null stands for no answer.
async function nextView(serial) {
  try {
    return await (await fetch(`view?after=${serial}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    return null;
  }
}

let last = null, heard = new Date(), coming = nextView(-1);
for (;;) {
  const view = await coming;
  if (view) {
    if (view.version !== VERSION) location.reload();
    coming = nextView(view.serial);
    [last, heard] = [view, new Date()];
    try {
      draw(view);
    } catch (error) {
      drawVerdict({ level: "bad", title: "Cannot draw this status", detail: String(error) }, true);
    }
    continue;
  }
  if (!ENDED.includes(last?.snapshot?.state)) {
    const detail = `Nothing since ${heard.toISOString().slice(11, 19)} UTC: the run has stopped, or cannot be reached.`;
    drawVerdict({ level: "bad", title: "No contact", detail }, true);
  }
  await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  coming = nextView(-1);
}
