// The banner that says what state the fabric is in.

import { draw, html } from "./dom.js";

export const SIGNS = { healthy: "✓", suspect: "?", partial: "?", fault: "▲", stale: "✕" };

export function showStatus(status) {
  const state = status.state ?? "stale";
  const summary = status.summary ?? `${status.error} The state of the fabric is unknown.`;
  const warnings = [
    status.silent_hosts?.length > 0 && `Silent: ${status.silent_hosts.slice(0, 5).join(", ")}.`,
    status.checks?.kafka === false && (status.missing_rights?.length
      ? `Kafka denies ${status.missing_rights.join(", ")}.` : "Kafka does not answer."),
    status.checks?.redis === false && "Redis does not answer: no history or search.",
    status.topology_error && `Using the previous topology. ${status.topology_error}`,
  ].filter(Boolean);
  const planned = state === "fault" && status.incidents_in_maintenance === status.open_incidents;
  document.body.dataset.state = planned ? "planned" : state;
  const [lead, ...rest] = summary.split(/(?<=\.) /);
  draw("status", [summary, warnings], () =>
    html("span", {}, html("b", {}, `${SIGNS[state]} ${lead}`), [...rest, ...warnings].map((text) => ` ${text}`)));
  return state;
}
