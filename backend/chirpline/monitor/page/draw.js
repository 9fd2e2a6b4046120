// Elements and numbers. Text only ever enters the page as text nodes, so no name can become markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const byId = (id) => document.getElementById(id);
export const put = (id, ...children) => byId(id).replaceChildren(...children.flat());
export const note = (text) => html("p", { class: "note" }, text);
export const toned = (tone, text) => html("span", { class: tone || "" }, text);

export function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, html("thead", {}, row("th", headings)), html("tbody", {}, rows.map((r) => row("td", r))));
}

// Shares laid end to end, each [class, share].
export function stacked(shares, x, y, width, height) {
  let used = 0;
  return shares.map(([tone, share]) => {
    const start = used;
    used = Math.min(1, used + share);
    return svg("rect", { class: `bar ${tone}`, x: x + start * width, y, width: (used - start) * width, height });
  });
}

export function short(value, unit = "") {
  const rounded = Number(value.toPrecision(3));
  const power = Math.min(5, Math.floor(Math.log10(Math.max(rounded, 1)) / 3));
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${" kMGTP"[power].trim()}${unit}`.trim();
}

export const percent = (share) => `${Math.round(100 * share)}%`;
export const fixed = (value, digits) => (value === null ? "–" : value.toFixed(digits));
export const count = (value) => Math.round(value).toLocaleString("en-US");

export function duration(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 2) return `${seconds.toFixed(1)} s`;
  if (minutes < 120) return `${minutes} min ${Math.floor(seconds % 60)} s`;
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
