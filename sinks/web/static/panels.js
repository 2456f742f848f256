// The lists and tables beside the map.

import { action, html, link as anchor, note, table } from "./dom.js";
import {
  arrow, arrows, counted, duration, loss, moment, number, packets, percent, services, standing,
} from "./format.js";
import { incidentAddress } from "./sink.js";

const SHOWN_CANDIDATES = 4;
const SHOWN_ENDED = 8;
const SHOWN_LINKS = 8;

function portedLink(link) {
  const end = (name, port) => [html("b", {}, name), port && html("span", { class: "quiet" }, ` (${port})`)];
  return html("span", { class: "name" }, end(link.from, link.from_port), " → ", end(link.to, link.to_port));
}

// A suspect or an incident: a switch, a link, or candidates.
function place({ switch: name, link, candidates }) {
  if (name != null) return html("div", {}, "Switch ", html("b", { class: "name" }, name));
  if (link) return html("div", {}, portedLink(link));
  const more = candidates.length - SHOWN_CANDIDATES;
  return html("div", {},
    candidates.slice(0, SHOWN_CANDIDATES).map((one, n) => html("div", {}, n > 0 && "or ", portedLink(one))),
    more > 0 && `or ${more} more`);
}

const disc = (order, planned) => html("span", { class: planned ? "disc planned" : "disc" }, String(order));

function incidentCard(incident, index, show, search) {
  const open = incident.status === "open";
  const [colour, label] = standing(incident);
  const harm = [
    incident.reason === "black_hole" ? "black hole" : incident.drop_rate != null && `drops ${loss(incident)}`,
    !open ? counted(incident.flows, "flow")
      : incident.reason === "black_hole" || incident.lost_per_second == null
        ? `${counted(incident.impact, "flow")} an epoch` : `${packets(incident.lost_per_second)} lost a second`,
  ];
  return html("li", { class: `${open ? "open" : "ended"} ${colour}` },
    html("div", { class: "top" },
      open && disc(index + 1, incident.maintenance),
      html("span", { class: "state" }, label),
      html("span", { class: "quiet" },
        `${moment(incident.start)}, for ${duration(incident.last_blamed - incident.start)}`)),
    place(incident),
    html("div", {}, harm.filter(Boolean).join(" · ")),
    services(incident.services) && html("div", { class: "quiet" }, `hits ${services(incident.services)}`),
    html("div", { class: "actions" },
      anchor("Details", incidentAddress(incident.id)),
      action("Show its start", () => show(incident.start)),
      action("Flows hit", () => search(incident.title))));
}

export function incidentList(incidents, stale, show, search) {
  const open = incidents.filter((incident) => incident.status === "open");
  const ended = incidents.slice(open.length, open.length + SHOWN_ENDED);
  return html("div", {},
    stale && note("Unknown. Nothing opens or resolves until rankings are back."),
    !stale && !open.length && note("None open."),
    html("ol", {}, [...open, ...ended].map((incident, n) => incidentCard(incident, n, show, search))));
}

export const maintenanceNote = ({ end, reason, author }) =>
  `until ${moment(end)} UTC: ${reason}${author ? ` (${author})` : ""}`;

export function maintenanceList(windows) {
  return html("div", {}, windows.length > 0 && [
    html("h2", {}, "Maintenance ", html("span", { class: "quiet" }, "pages nobody")),
    windows.map((window) =>
      html("p", {}, html("b", { class: "name" }, arrows(window.title)), ` ${maintenanceNote(window)}`)),
  ]);
}

export function blamedTable(suspects, ranking) {
  const doubtful = ranking.completeness?.paths_unusable;
  if (!suspects.length) return note(doubtful ? "Nothing, which proves little: traces are unusable." : "Nothing.");
  const slow = ranking.type === "latency_ranking";
  const rtt = (seconds) => (seconds == null ? "–" : `${Number((1000 * seconds).toPrecision(3))} ms`);
  const headings = ["", "Where", slow ? "#RTT" : "#Drop rate", "#Flows", "Services"];
  return table(headings, suspects.map((suspect) => [
    disc(suspect.number, suspect.maintenance),
    suspect.incident ? html("a", { class: "plain", href: incidentAddress(suspect.incident) }, place(suspect))
      : place(suspect),
    [slow ? rtt(suspect.rtt) : loss(suspect),
      suspect.epochs > 1 && html("div", { class: "quiet" }, `over ${counted(suspect.epochs, "epoch")}`)],
    number(suspect.flows),
    services(suspect.services),
  ]));
}

export function congestedTable(links) {
  return html("div", {}, links.length > 0 && [
    html("h2", {}, "Congested ", html("span", { class: "quiet" }, "a full queue, not a fault")),
    table(["Where", "#Drop rate", "#Flows", "Services"], links.map((one) =>
      [portedLink(one), percent(one.drop_rate), number(one.flows), services(one.services ?? {})])),
  ]);
}

export function gaps(completeness) {
  const found = [
    [completeness.flows_without_path, "untraced flow"],
    [completeness.empty_paths, "empty trace"],
    [completeness.unfit_paths, "unfit trace"],
    [completeness.late_events, "late event"],
    [completeness.rejected_events, "rejected event"],
    [completeness.refused_events, "refused event"],
    [completeness.expired_records, "expired record"],
    [completeness.skewed_hosts?.length, "wrong clock"],
  ].filter(([count]) => count);
  return found.length ? `This epoch has ${found.map((gap) => counted(...gap)).join(", ")}` : "";
}

export function linkTable(ranking) {
  if (!ranking.links.length) return note("No link has a vote.");
  return table(["Link", "#Votes", "#Flows"], ranking.links.slice(0, SHOWN_LINKS).map((link) => [
    html("span", { class: "name" }, arrow(link)), link.votes.toFixed(2), number(link.flows),
  ]));
}
