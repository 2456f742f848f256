// The banner that says what state the fabric is in.

import { draw, html } from "./dom.js";
import { counted, duration, moment, number } from "./format.js";

const SHOWN_SILENT = 5;

export const SIGNS = { healthy: "✓", suspect: "?", partial: "?", fault: "▲", stale: "✕" };

export function showStatus(status) {
  const state = status.state ?? "stale";
  const summary = status.summary ?? `${status.error} The state of the fabric is unknown.`;
  const named = status.silent_hosts?.slice(0, SHOWN_SILENT) ?? [];
  const more = status.silent_host_count - named.length;
  const warnings = [
    status.hosts_without_agent > 0 && `No agent on ${counted(status.hosts_without_agent, "host")} of the topology.`,
    named.length > 0 && `Silent now: ${named.join(", ")}${more > 0 ? ` and ${number(more)} more` : ""}.`,
    status.checks?.kafka === false && (status.missing_rights?.length
      ? `Kafka denies ${status.missing_rights.join(", ")}.` : "Kafka does not answer."),
    status.checks?.redis === false && "Redis does not answer: no past epochs or search.",
    status.history?.error && `The history is not being written: ${status.history.error}.`,
    status.names?.stale && `Kubernetes names are stale${status.names.stale_since ? ` since ${moment(status.names.stale_since)}` : ""}.`,
    status.topology_error && `Using the previous topology. ${status.topology_error}`,
  ].filter(Boolean);
  const planned = state === "fault" && status.incidents_in_maintenance === status.network_incidents;
  document.body.dataset.state = planned ? "planned" : state;
  if (status.history) document.body.dataset.history = "kept";
  const kept = status.flows_since ? ` (${duration(Date.now() / 1000 - status.flows_since)})` : "";
  const all = document.querySelector('#range [value=""]');
  if (all && !all.text.endsWith(`kept${kept}`)) all.text = `All that is kept${kept}`;
  const [lead, ...rest] = summary.split(/(?<=\.) /);
  draw("status", [summary, warnings], () =>
    html("span", {}, html("b", {}, `${SIGNS[state]} ${lead}`), [...rest, ...warnings].map((text) => ` ${text}`)));
  return state;
}
