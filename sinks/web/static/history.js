// An incident's drop rate over its life. The scale starts at zero, so that steady looks steady.

import { note, svg } from "./dom.js";
import { ZONE, moment, percent } from "./format.js";

const HEIGHT = 150;
const [LEFT, RIGHT, TOP, BOTTOM] = [56, 8, 10, 22];

export function drawHistory(incident, width) {
  const points = incident.drop_rate_history ?? [];
  if (!points.length) return note("No drop rate was estimated.");
  const [start, end] = [incident.start, Math.max(incident.last_blamed, points.at(-1)[0])];
  const top = 1.1 * Math.max(...points.map(([, rate]) => rate)) || 1;
  const step = 10 ** Math.floor(Math.log10(top));
  const most = Math.min(1, Math.ceil(top / step) * step);
  const x = (time) => LEFT + ((time - start) / (end - start)) * (width - LEFT - RIGHT);
  const y = (rate) => HEIGHT - BOTTOM - (rate / most) * (HEIGHT - TOP - BOTTOM);
  const label = `Drop rate, from ${percent(points[0][1])} to ${percent(points.at(-1)[1])}`;
  return svg("svg", { width, height: HEIGHT, role: "img", "aria-label": label },
    [0, most / 2, most].map((rate) => [
      svg("path", { class: "rule", d: `M${LEFT} ${y(rate)}H${width - RIGHT}` }),
      svg("text", { x: LEFT - 6, y: y(rate) + 4, "text-anchor": "end" }, percent(rate)),
    ]),
    svg("polyline", { points: points.map(([time, rate]) => `${x(time)},${y(rate)}`).join(" ") }),
    points.map(([time, rate]) => svg("circle", { cx: x(time), cy: y(rate), r: 3 },
      svg("title", {}, `${moment(time)}: ${percent(rate)}`))),
    svg("text", { x: LEFT, y: HEIGHT - 4 }, moment(start)),
    svg("text", { x: width - RIGHT, y: HEIGHT - 4, "text-anchor": "end" }, `${moment(end)} ${ZONE}`));
}
