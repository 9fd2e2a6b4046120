// Each antenna's level and bandpass, as conditioning measures them.

import { drawChart } from "./charts.js";
import { html, note, percent, put } from "./draw.js";

const LEVEL_RATIO = 2, MASKED_SHARE = 0.25, STEP_DB = 2;

export function drawAntennas(status) {
  if (!status?.antennas) {
    for (const id of ["antennas", "bandpass"]) put(id, note("No voltages have been measured."));
    return;
  }
  const usual = median(status.rms_counts.filter((rms) => rms > 0));
  const antennas = status.antennas.map((name, row) => {
    const rms = status.rms_counts[row];
    return { name, rms, values: status.bandpass_db[row], ...health(rms, status.masked_share[row], usual) };
  });
  const sound = antennas.filter(({ tone }) => tone === "good"), suspect = antennas.filter(({ tone }) => tone !== "good");
  const tiles = [...suspect, ...sound].map(({ name, rms, tone, text }) =>
    html("div", { class: `tile ${tone}` }, html("b", {}, name), html("small", {}, `${(rms ?? 0).toFixed(1)} ${text}`)),
  );
  put("antennas", html("div", { class: "tiles" }, tiles));
  drawBandpass(status.band_mhz, antennas.filter(({ rms }) => rms > 0));
}

function health(rms, masked, usual) {
  if (!(rms > 0)) return { tone: "bad", text: "silent" };
  if (masked > MASKED_SHARE) return { tone: masked < 1 ? "warning" : "bad", text: `${percent(masked)} masked` };
  if (rms > usual * LEVEL_RATIO) return { tone: "warning", text: "high" };
  if (rms < usual / LEVEL_RATIO) return { tone: "warning", text: "low" };
  return { tone: "good", text: "" };
}

function drawBandpass([bottom, top], antennas) {
  if (!antennas.length) return put("bandpass", note("Every antenna is silent."));
  const middle = antennas[0].values.map((_, point) => median(antennas.map(({ values }) => values[point])));
  const low = Math.min(...antennas.map(({ values }) => Math.min(...values)));
  const high = Math.max(...antennas.map(({ values }) => Math.max(...values)));
  drawChart("bandpass", {
    xs: middle.map((_, point) => bottom + ((point + 0.5) / middle.length) * (top - bottom)),
    lines: [
      ...antennas.map(({ values, tone }) => ({ values, tone: tone === "good" ? "idle faint" : tone })),
      { name: "median of the antennas", values: middle, tone: "line0" },
    ],
    xRange: [bottom, top],
    yRange: [STEP_DB * Math.floor(low / STEP_DB), STEP_DB * (Math.floor(high / STEP_DB) + 1)],
    xLabel: (mhz) => `${Number(mhz.toFixed(3))}`,
    yLabel: (db) => `${db} dB`,
    height: 178,
  });
}

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];
