// The latest candidates, and the plot of one of them.

import { byId, fixed, note, put, table } from "./draw.js";

const RETRY_MS = 1000;
const plot = byId("plot"), link = byId("plot-link");
let listed = null, held = null, wanted = null;

// The table is rebuilt only when it changes, so that a click or the focus is not lost.
export function drawCandidates(candidates) {
  const names = JSON.stringify(candidates.map(({ name }) => name));
  if (names === listed) return;
  listed = names;
  if (!candidates.length) return put("candidates", note("None yet."));
  const newestFirst = [...candidates].reverse();
  const list = table(["Method", "S/N", "Time, s", "DM", "Width, ms", "RA, °", "Dec, °"], newestFirst.map(cells));
  const rows = [...list.tBodies[0].rows];
  const choose = () => {
    const name = held ?? newestFirst[0].name;
    rows.forEach((row, index) => row.classList.toggle("chosen", newestFirst[index].name === name));
    if (name !== wanted) loadPlot((wanted = name));
  };
  rows.forEach((row, index) => {
    row.tabIndex = 0;
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    row.onclick = () => {
      held = held === newestFirst[index].name ? null : newestFirst[index].name;
      choose();
    };
  });
  put("candidates", list);
  choose();
}

function cells({ method, injected, snr, time_s, dm, width_s, ra_deg, dec_deg }) {
  const name = injected ? `${method} (injected)` : method;
  return [name, fixed(snr, 1), fixed(time_s, 4), fixed(dm, 2), fixed(width_s && 1e3 * width_s, 2), fixed(ra_deg, 3), fixed(dec_deg, 3)];
}

// A plot is drawn after its candidate is reported, so it may take some tries.
function loadPlot(name) {
  if (name !== wanted) return;
  plot.onload = () => {
    link.hidden = false;
    put("plot-caption", name);
  };
  plot.onerror = () => {
    link.hidden = true;
    put("plot-caption", `${name} has no plot yet.`);
    setTimeout(() => link.hidden && loadPlot(name), RETRY_MS);
  };
  plot.src = link.href = `plots/${encodeURIComponent(name)}.png`;
}
