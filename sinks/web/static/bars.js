// Stacked bars over time. Time with no data is grey, so that it cannot pass for a quiet time.

import { html, svg } from "./dom.js";
import { minute, ZONE } from "./format.js";

const HEIGHT = 170;
const [LEFT, RIGHT, TOP, BOTTOM] = [64, 4, 10, 22];

// The next round number whose half is round too.
function roundUp(value) {
  const step = 10 ** Math.floor(Math.log10(value));
  return step * [2, 4, 6, 8, 10].find((times) => times * step >= value);
}

// Each of `series` has a `label`, the `style` of its colour, and `value(bar)`.
export function barChart(title, { timeline, step }, series, format, width) {
  const sum = (bar, some) => some.reduce((total, { value }) => total + value(bar), 0);
  const most = roundUp(Math.max(...timeline.map((bar) => sum(bar, series))) || 1);
  const slot = (width - LEFT - RIGHT) / timeline.length;
  const y = (value) => HEIGHT - BOTTOM - (value / most) * (HEIGHT - TOP - BOTTOM);
  const box = (n, style, low, high, text, gap = Math.min(2, slot / 6)) => {
    const height = Math.max(1.5, y(low) - y(high));
    return svg("rect", { class: `series-${style}`, x: LEFT + n * slot, y: y(low) - height, width: slot - gap, height },
      svg("title", {}, `${minute(timeline[n].start)}: ${text}`));
  };
  const stack = (bar, n) => (bar.watched_seconds
    ? series.map(({ label, style, value }, k) => value(bar) > 0 && box(
      n, style, sum(bar, series.slice(0, k)), sum(bar, series.slice(0, k + 1)), `${format(value(bar))}, ${label}`))
    : box(n, "unwatched", 0, most, "no data", 0));
  const gaps = timeline.some((bar) => !bar.watched_seconds) ? [{ label: "no data", style: "unwatched" }] : [];
  return html("div", {},
    svg("svg", { class: "chart", width, height: HEIGHT, role: "img", "aria-label": title },
      [0, most / 2, most].map((value) => [
        svg("path", { class: "rule", d: `M${LEFT} ${y(value)}H${width - RIGHT}` }),
        svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
      ]),
      timeline.map(stack),
      svg("text", { x: 0, y: HEIGHT - 4 }, minute(timeline[0].start)),
      svg("text", { x: width - RIGHT, y: HEIGHT - 4, "text-anchor": "end" },
        `${minute(timeline.at(-1).start + step)} ${ZONE}`)),
    html("p", { class: "keys quiet" }, [...series, ...gaps].map(({ label, style }) =>
      html("span", {}, html("i", { class: `series-${style}` }), label))));
}
