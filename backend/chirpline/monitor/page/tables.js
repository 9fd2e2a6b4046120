// The figures of the run, its methods, its source, its stages and its links.

import { count, duration, html, note, percent, put, short, stacked, svg, table, toned } from "./draw.js";

export function drawSummary({ sky_s, duration_s, elapsed_s, restarts, live }, rates) {
  const figures = {
    Input: live ? "live" : "recording",
    Sky: duration(sky_s) + (duration_s ? ` of ${duration(duration_s)}` : ""),
    Elapsed: duration(elapsed_s),
    Memory: short(rates.memory_bytes, "B"),
    Restarts: toned(restarts && "warning", count(restarts)),
  };
  put("summary", Object.entries(figures).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
}

export function drawMethods({ methods, live }) {
  const rows = Object.entries(methods).map(([name, method]) => {
    const { received, searched, masked, dropped } = method.samples, factor = method.real_time_factor;
    const share = (samples) => samples / Math.max(received, 1);
    const shares = [["good", share(searched)], ["idle", share(masked)], ["bad", share(dropped)], ["waiting", 1]];
    return [
      method.state === "failed" ? toned("bad", `${name} (failed)`) : html("b", {}, name),
      factor ? toned(factor >= 1 ? "good" : live && "bad", `${short(factor)}×`) : "–",
      short(method.pre_ops_per_s, "op/s"),
      short(method.link_bytes_per_s, "B/s"),
      short(method.post_ops_per_s, "op/s"),
      svg("svg", { class: "shares" }, stacked(shares, 0, 0, 150, 10)),
      exactly(share(searched)),
      exactly(share(masked)),
      toned(dropped && "bad", exactly(share(dropped))),
      count(method.candidates),
    ];
  });
  const headings = ["Method", "Real time", "Before the link", "Link", "After the link", "Samples"];
  put("methods", table([...headings, "Searched", "Masked", "Dropped", "Candidates"], rows));
}

// Rounding never hides a loss.
function exactly(share) {
  if (share > 0 && share < 1e-4) return "<0.01%";
  return share < 1 && share > 1 - 1e-4 ? ">99.99%" : `${(100 * share).toFixed(2)}%`;
}

export function drawCounters({ stages, live }, rates) {
  const packets = live ? { packets_received: 0, packets_lost: 0, packets_late: 0, packets_duplicate: 0, packets_malformed: 0 } : {};
  const rows = Object.entries({ ...packets, ...stages.source?.counters }).map(([name, total]) => {
    const rate = rates.source_counters_per_s[name] ?? 0;
    return [name.replaceAll("_", " "), count(total), toned(rate && name !== "packets_received" && "warning", short(rate))];
  });
  put("counters", rows.length ? table(["Counter", "Total", "A second"], rows) : note("This source counts no packets."));
}

export function drawStages({ stages }, rates) {
  const rows = Object.entries(stages).map(([name, stage]) => {
    const own = rates.stages[name];
    return [
      name,
      toned(["failed", "restarting"].includes(stage.state) && "bad", stage.state),
      count(stage.workers.length),
      ...[own.busy, own.waiting, own.blocked].map(percent),
      short(own.bytes_per_s, "B/s"),
      short(own.operations_per_s, "op/s"),
      `${stage.latency_s.toFixed(2)} s`,
      short(stage.memory_bytes, "B"),
      ...[stage.drops, stage.restarts].map((total) => toned(total && "warning", count(total))),
    ];
  });
  const headings = ["Stage", "State", "Workers", "Busy", "Waiting", "Blocked", "Output", "Work", "Latency", "Memory"];
  put("stages", table([...headings, "Drops", "Restarts"], rows));
}

export function drawLinks({ links }, rates) {
  const rows = links.map(({ sender, receiver, transport, blocks, queue_depth, queue_limit, drops }, index) => [
    `${sender} → ${receiver}`,
    transport,
    short(rates.link_bytes_per_s[index], "B/s"),
    count(blocks),
    queue_limit ? toned(queue_depth >= queue_limit && "warning", `${queue_depth} of ${queue_limit}`) : "–",
    toned(drops && "warning", count(drops)),
  ]);
  put("links", table(["Link", "Transport", "Rate", "Blocks", "Queue", "Drops"], rows));
}
