// The run's picture of what was flagged. The old one stays until the new one has loaded.

import { byId, html, put } from "./draw.js";

const PERIOD_MS = 2000;
let askedMs = -Infinity, askedState = null;

export function drawFlags({ state, updated_unix_s }) {
  if (state === askedState && performance.now() - askedMs < PERIOD_MS) return;
  [askedMs, askedState] = [performance.now(), state];
  const picture = html("img", { alt: "The share flagged, against time and frequency" });
  picture.onload = () => {
    put("flags", picture);
    byId("flags-section").hidden = false;
  };
  picture.src = `flags.png?at=${updated_unix_s}`;
}
