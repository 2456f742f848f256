// One bar an epoch, placed by its time, so that a gap in the rankings shows as a gap.

import { svg } from "./dom.js";
import { clock, counted, moment } from "./format.js";

export const SLOTS = 60;
const BARS = 36;

export function drawTimeline(epochs, end, selected, width, show) {
  const length = epochs[0].epoch_end - epochs[0].epoch_start;
  const start = end - SLOTS * length;
  const x = (time) => ((time - start) / (end - start)) * width;
  const shown = epochs.filter((epoch) => epoch.epoch_start >= start);
  const most = Math.max(10, ...shown.map((epoch) => epoch.flows));
  const bars = shown.map((epoch) => {
    const [left, right] = [x(epoch.epoch_start), x(epoch.epoch_end)];
    const height = 2 + (BARS - 14) * (epoch.flows / most);
    const title = `${moment(epoch.epoch_start)}: ${counted(epoch.flows, "flow")}, ${epoch.blamed} blamed`;
    return svg("g", { class: epoch.blamed ? "epoch blamed" : "epoch", onclick: () => show(epoch.epoch_start) },
      svg("title", {}, title),
      svg("rect", { class: "slot", x: left, y: 0, width: right - left, height: BARS + 2 }),
      svg("rect", { class: "bar", x: left + 2, y: BARS - height, width: Math.max(1, right - left - 4), height }),
      epoch.blamed > 0 && svg("path", { class: "bar", d: `M${(left + right) / 2} 3l3.5 6h-7z` }));
  });
  const caption = (at, anchor, text) => svg("text", { x: at, y: BARS + 15, "text-anchor": anchor }, text);
  return svg("svg", { width, height: BARS + 20, "aria-hidden": "true" },
    svg("pattern", { id: "gap", width: 6, height: 6, patternUnits: "userSpaceOnUse" },
      svg("path", { d: "M0 6 6 0" })),
    svg("rect", { width, height: BARS + 2, fill: "url(#gap)" }),
    bars,
    svg("rect", { class: "cursor", x: x(selected), y: 1, width: width / SLOTS - 1, height: BARS + 1, rx: 2 }),
    caption(0, "start", moment(start)),
    width > 700 && caption(width / 2, "middle", "Retransmitting flows an epoch  ·  ▲ something blamed  ·  hatched: no ranking"),
    caption(width, "end", clock(end)));
}
