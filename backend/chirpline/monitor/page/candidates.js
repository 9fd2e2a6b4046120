// The latest candidates, and the plot of one of them.

import { byId, fixed, note, put, table } from "./draw.js";

const RETRY_MS = 1000, UNIX_EPOCH_MJD = 40587, DAY_MS = 86400e3;
const HEADINGS = ["Method", "UTC", "Time, s", "S/N", "DM", "Width, ms", "RA, °", "Dec, °"];
const plot = byId("plot"), link = byId("plot-link");
let rows = new Map(), held = null, shown = null, search = 0;

// The table is rebuilt only when it changes, so that a click or the focus is not lost.
export function drawCandidates(candidates) {
  if (!candidates.length) {
    rows = new Map();
    return put("candidates", note("None yet."));
  }
  if (candidates.length === rows.size && candidates.every(({ name }) => rows.has(name))) return;
  const newestFirst = [...candidates].reverse(), list = table(HEADINGS, newestFirst.map(cells));
  rows = new Map(newestFirst.map(({ name }, index) => [name, list.tBodies[0].rows[index]]));
  for (const [name, row] of rows) {
    row.tabIndex = 0;
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    row.onclick = () => {
      held = held === name ? null : name;
      findPlot();
    };
  }
  put("candidates", list);
  findPlot();
}

function cells({ method, injected, mjd, snr, time_s, dm, width_s, ra_deg, dec_deg }) {
  const utc = mjd === null ? "–" : new Date((mjd - UNIX_EPOCH_MJD) * DAY_MS).toISOString().slice(5, 19).replace("T", " ");
  const pulse = [fixed(time_s, 4), fixed(snr, 1), fixed(dm, 2), fixed(width_s && 1e3 * width_s, 2)];
  return [injected ? `${method} (injected)` : method, utc, ...pulse, fixed(ra_deg, 3), fixed(dec_deg, 3)];
}

// A plot is drawn after its candidate is reported, or never if they come too fast.
// So, unless one is held, the newest that has a plot is shown.
async function findPlot() {
  const own = ++search, wanted = held ? [held] : [...rows.keys()];
  mark(held ?? shown);
  let found = null;
  for (const name of wanted) {
    if (name === shown || (await hasPlot(name))) found = name;
    if (own !== search) return;
    if (found) break;
  }
  if (found && found !== shown) plot.src = link.href = address(found);
  [shown, link.hidden] = [found, !found];
  mark(held ?? shown);
  put("plot-caption", found ?? (held ? `${held} has no plot yet.` : "No plot yet."));
  if (found !== wanted[0]) setTimeout(() => own === search && findPlot(), RETRY_MS);
}

const address = (name) => `plots/${encodeURIComponent(name)}.png`;
const hasPlot = (name) => fetch(address(name), { method: "HEAD" }).then(({ ok }) => ok, () => false);
const mark = (chosen) => rows.forEach((row, name) => row.classList.toggle("chosen", name === chosen));
