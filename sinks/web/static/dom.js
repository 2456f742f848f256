// Elements are built from nodes and text, never from markup, so that a name stays a name.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const note = (text) => html("p", { class: "quiet" }, text);

export const action = (label, onclick) =>
  html("button", { type: "button", class: "action", onclick }, label);

export const link = (label, href) => html("a", { href }, label);

const drawnFrom = new Map();

const CONTROLS = "a[href], button";

// What tells a control from its neighbours: the nearest `data-key` around it, and its own text.
const identity = (control) => `${control.closest("[data-key]")?.dataset.key}\n${control.textContent}`;

// Redraw only what changed, or a refresh would take away the text that someone is copying.
// The keyboard's focus and the tables' scrolling are carried over to what is drawn.
export function draw(id, data, build) {
  const [text, frame] = [JSON.stringify(data), byId(id)];
  if (drawnFrom.get(id) === text) return;
  drawnFrom.set(id, text);
  const all = (selector) => [...frame.querySelectorAll(selector)];
  const focused = frame.contains(document.activeElement) ? document.activeElement : null;
  const alike = () => all(CONTROLS).filter((control) => identity(control) === identity(focused));
  const place = focused ? alike().indexOf(focused) : -1;
  const scrolled = all(".scroll").map((box) => box.scrollTop);
  frame.replaceChildren(build());
  all(".scroll").forEach((box, n) => { box.scrollTop = scrolled[n] ?? 0; });
  if (place >= 0) (alike()[place] ?? all(CONTROLS)[0])?.focus({ preventScroll: true });
}

// A heading that starts with "#" marks a column of numbers. On a phone a cell shows its label.
export function table(headings, rows) {
  const align = (column) => ({ class: headings[column].startsWith("#") ? "number" : null });
  const head = headings.map((text, column) => html("th", align(column), text.replace("#", "")));
  const body = rows.map((cells) =>
    html("tr", {}, cells.map((cell, column) =>
      html("td", { ...align(column), "data-label": headings[column].replace("#", "") }, cell))));
  return html("div", { class: "scroll" },
    html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body)));
}
