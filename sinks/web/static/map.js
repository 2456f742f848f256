// The fabric by tier. Heat is width as well as colour, and blame is an arrow and a number.
// In production every busy link has votes, so they are blue and only blame is red.

import { svg } from "./dom.js";
import { arrow } from "./format.js";

const MARGIN = 8;
const TIER_LABELS = 52;
const LETTER = 6.8; // the width of one, in the boxes' monospace
const THICKNESS = 22;
const MAX_LETTERS = 26;
const MAX_UPRIGHT_LETTERS = 14;
const APART = 3.5;
const HEAT_LEVELS = 4;
const MIN_PITCH = 19; // from one upright box to the next
const MAX_SCROLLED_WIDTH = 1000;

function shorten(text, letters) {
  if (text.length <= letters) return text;
  const head = Math.floor(letters / 3); // names tend to differ at their end
  return `${text.slice(0, head)}…${text.slice(head + 1 - letters)}`;
}

// The map fills its panel, and scrolls sideways only if its boxes would not be legible.
export function mapWidth(boxes, available) {
  const gaps = boxes.slice(1).map((box, n) => (box.row === boxes[n].row && Math.abs(box.x - boxes[n].x)) || 1);
  const needed = TIER_LABELS + MARGIN + MIN_PITCH / Math.min(1, ...gaps);
  return Math.max(available, Math.min(MAX_SCROLLED_WIDTH, Math.ceil(needed)));
}

// Give every box its place in pixels. In a crowded row the boxes stand upright.
function place(map, width) {
  const left = map.has_topology ? TIER_LABELS : MARGIN;
  const boxes = map.boxes.map((box) => ({ ...box, x: left + box.x * (width - left - MARGIN) }));
  const between = Math.max(56, Math.min(110, 300 / map.rows.length)); // pixels from row to row
  let top = 2 * MARGIN;
  const rows = map.rows.map((label, index) => {
    const own = boxes.filter((box) => box.row === index);
    const xs = own.map((box) => box.x).sort((a, b) => a - b);
    const room = Math.min(width - left, ...xs.slice(1).map((x, n) => x - xs[n])) - 3;
    const longest = Math.min(MAX_LETTERS, Math.max(...own.map((box) => box.label.length)));
    const upright = Math.min(longest, MAX_UPRIGHT_LETTERS) * LETTER + 8 > room;
    const letters = Math.min(longest, upright ? MAX_UPRIGHT_LETTERS : Math.floor((room - 8) / LETTER));
    const length = letters * LETTER + 16;
    const [w, h] = upright ? [Math.min(THICKNESS, room), length] : [Math.min(length, room), THICKNESS];
    const y = top + h / 2;
    for (const box of own) Object.assign(box, { y, w, h, upright, text: shorten(box.label, letters) });
    top += h + (label === "ToR" ? 0.6 * between : between);
    return { label, y, bottom: y + h / 2 };
  });
  return { boxes, rows, height: rows.at(-1).bottom + 3 * MARGIN };
}

// The two directions of a cable run side by side, `apart` pixels from its middle.
function course(from, to, apart) {
  const level = from.row === to.row;
  const down = level ? 1 : Math.sign(to.row - from.row);
  const a = { x: from.x, y: from.y + (down * from.h) / 2 };
  const b = { x: to.x, y: to.y - ((level ? -1 : down) * to.h) / 2 };
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const aside = { x: (apart * (b.y - a.y)) / length, y: (apart * (a.x - b.x)) / length };
  for (const end of [a, b]) Object.assign(end, { x: end.x + aside.x, y: end.y + aside.y });
  const bend = { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 + (level ? 40 : 0) };
  const at = (t) => {
    const mix = (axis) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * bend[axis] + t ** 2 * b[axis];
    return { x: mix("x"), y: mix("y") };
  };
  return { path: `M${a.x} ${a.y}Q${bend.x} ${bend.y} ${b.x} ${b.y}`, at };
}

const badge = ({ x, y }, suspect, planned) =>
  svg("g", { class: planned ? "badge planned" : "badge", transform: `translate(${x} ${y})` },
    svg("circle", { r: 10 }), svg("text", {}, String(suspect)));

function drawLine(line, boxes, most, suspect, onclick) {
  const { path, at } = course(...line.boxes.map((index) => boxes[index]), APART);
  const heat = line.votes / most;
  const title = svg("title", {}, `${arrow(line)}: ${line.congested ? "congested, " : ""}${line.votes.toFixed(2)} votes`);
  if (!suspect && !line.congested) {
    const level = Math.max(1, Math.ceil(heat * HEAT_LEVELS));
    return svg("path",
      { d: path, class: `line heat-${level}`, "stroke-width": 0.6 + 4 * heat, onclick }, title);
  }
  const [tail, tip] = [at(0.8), at(0.9)];
  const angle = (Math.atan2(tip.y - tail.y, tip.x - tail.x) * 180) / Math.PI;
  const classes = ["line", suspect ? "blamed" : "congested", suspect?.subjects.length > 1 && "candidate",
    suspect?.maintenance && "planned"];
  return svg("g", { class: classes.filter(Boolean).join(" "), onclick }, title,
    svg("path", { d: path, class: "halo" }),
    svg("path", { d: path, class: "stroke" }),
    svg("polygon", { points: "6,0 -10,-8 -10,8", transform: `translate(${tip.x} ${tip.y}) rotate(${angle})` }));
}

function drawBox(box, touched, suspect, onclick) {
  const classes = ["box", box.device == null && "folded", touched && "touched", suspect && "blamed",
    suspect?.maintenance && "planned"];
  return svg("g",
    { class: classes.filter(Boolean).join(" "), transform: `translate(${box.x} ${box.y})`, onclick },
    svg("title", {}, box.device ?? `${box.size} devices, ${box.span.join(" to ")}. Click to open`),
    svg("rect", { x: -box.w / 2, y: -box.h / 2, width: box.w, height: box.h, rx: 4 }),
    svg("text", { transform: box.upright ? "rotate(-90)" : null }, box.text));
}

// Slide each badge along its line until it covers no other.
function drawBadges(lines, boxes, suspects) {
  const taken = [];
  const isFree = (spot) => taken.every(({ x, y }) => Math.hypot(x - spot.x, y - spot.y) > 21);
  const ofLinks = lines.map((line) => {
    const spots = [0.45, 0.3, 0.6, 0.15, 0.7].map(course(...line.boxes.map((n) => boxes[n]), APART).at);
    taken.push(spots.find(isFree) ?? spots[0]);
    return badge(taken.at(-1), line.suspect, suspects.get(line.suspect).maintenance);
  });
  const ofSwitches = boxes.filter((box) => box.suspect)
    .map(({ x, y, w, h, suspect }) =>
      badge({ x: x + w / 2 + 3, y: y - h / 2 - 3 }, suspect, suspects.get(suspect).maintenance));
  return [...ofLinks, ...ofSwitches];
}

export function drawMap(map, width, search, openBox) {
  const { boxes, rows, height } = place(map, width);
  const blamed = map.lines.filter((line) => line.suspect);
  const touched = new Set(blamed.flatMap((line) => line.boxes));
  // A lone retransmission is not heat, even when it is all that an epoch has.
  const most = Math.max(4, ...map.lines.map((line) => line.votes));
  const cables = map.cables.map(([a, b]) => course(boxes[a], boxes[b], 0).path).join("");
  const suspects = new Map(map.suspects.map((suspect) => [suspect.number, suspect]));
  const label = `Heat map of the fabric. Blamed: ${map.suspects.map((s) => s.title).join("; ") || "nothing"}`;
  return svg("svg", { width, height, role: "img", "aria-label": label },
    rows.map((row) => svg("text", { class: "tier", x: 0, y: row.y }, row.label)),
    svg("path", { d: cables, class: map.cables.length > 150 ? "cables dense" : "cables" }),
    [...map.lines].reverse().map((line) =>
      drawLine(line, boxes, most, suspects.get(line.suspect), () => search(`${line.from} -> ${line.to}`))),
    boxes.map((box, index) =>
      drawBox(box, touched.has(index), suspects.get(box.suspect),
        () => (box.device ? search(box.device) : openBox(box.span)))),
    drawBadges(blamed, boxes, suspects));
}
