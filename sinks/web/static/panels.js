// The lists and tables beside the map.

import { action, html, link as anchor, note, table } from "./dom.js";
import {
  ZONE, arrow, arrows, counted, duration, isBlamedNow, loss, moment, number, packets, percent, services,
  standing,
} from "./format.js";
import { incidentAddress } from "./sink.js";

const SHOWN_CANDIDATES = 4;
const SHOWN_ENDED = 8;
const SHOWN_LINKS = 8;

function portedLink(link) {
  const end = (name, port) => [html("b", {}, name), port && html("span", { class: "quiet" }, ` (${port})`)];
  return html("span", { class: "name" }, end(link.from, link.from_port), link.both_ways ? " ↔ " : " → ",
    end(link.to, link.to_port));
}

function subjectOf(subject) {
  if (subject.kind === "link") return portedLink(subject);
  if (subject.kind === "fabric") return html("b", {}, "The whole fabric");
  const noun = subject.kind[0].toUpperCase() + subject.kind.slice(1);
  return [`${noun} `, html("b", { class: "name" }, subject.name)];
}

// Where a fault or an incident is: its subject, or its candidates.
function place({ subjects }) {
  const more = subjects.length - SHOWN_CANDIDATES;
  return html("div", {},
    subjects.slice(0, SHOWN_CANDIDATES).map((one, n) => html("div", {}, n > 0 && "or ", subjectOf(one))),
    more > 0 && `or ${more} more`);
}

const linkedPlace = (fault) => (fault.incident
  ? html("a", { class: "plain", href: incidentAddress(fault.incident) }, place(fault)) : place(fault));

const disc = (order, planned) => html("span", { class: planned ? "disc planned" : "disc" }, String(order));

function incidentCard(incident, index, show, search) {
  const open = incident.status === "open";
  const [colour, label] = standing(incident);
  const now = isBlamedNow(incident);
  const harm = [
    incident.cause !== "loss" ? `${now ? "" : "was: "}${incident.label}`
      : incident.drop_rate != null && `${now ? "drops" : "dropped"} ${loss(incident)}`,
    !now ? counted(incident.flows, "flow")
      : incident.reason === "black_hole" || incident.lost_per_second == null
        ? `${counted(incident.impact, "flow")} an epoch` : `${packets(incident.lost_per_second)} lost a second`,
    incident.previous && "has come back",
  ];
  return html("li", { class: `${open ? "open" : "ended"} ${colour}`, "data-key": incident.id },
    html("div", { class: "top" },
      open && incident.network && disc(index + 1, incident.maintenance),
      html("span", { class: "state" }, label),
      html("span", { class: "quiet" },
        `${moment(incident.start)}, for ${duration(incident.last_blamed - incident.start)}`)),
    place(incident),
    html("div", {}, harm.filter(Boolean).join(" · ")),
    now && incident.cause !== "loss" && html("div", { class: "sentence" }, arrows(incident.sentence)),
    [incident.workloads ?? {}, incident.services].map(services).map((hit) =>
      hit && html("div", { class: "quiet" }, `hits ${hit}`)),
    html("div", { class: "actions" },
      anchor("Details", incidentAddress(incident.id)),
      action("Show its start", () => show(incident.start)),
      incident.kind !== "fabric" && action("Flows hit", () => search(incident.title))));
}

function cards(incidents, show, search) {
  const open = incidents.filter((incident) => incident.status === "open");
  const ended = incidents.slice(open.length, open.length + SHOWN_ENDED);
  const storms = new Set(open.map((incident) => incident.storm).filter(Boolean));
  return [
    [...storms].map((storm) => html("p", { class: "storm" },
      `A storm: ${counted(open.filter((incident) => incident.storm === storm).length, "incident")}`,
      " that began together, with one alert.")),
    html("ol", {}, [...open, ...ended].map((incident, n) => incidentCard(incident, n, show, search))),
  ];
}

export function incidentList(incidents, stale, show, search) {
  return html("div", {},
    stale && note("Unknown. Nothing opens or resolves until rankings are back."),
    !stale && !incidents.some((incident) => incident.status === "open") && note("None open."),
    cards(incidents, show, search));
}

export const otherIncidentList = (incidents, show, search) => html("div", {}, incidents.length > 0 && [
  html("h2", {}, "Not the network ", html("span", { class: "quiet" }, "for their owners")),
  cards(incidents, show, search),
]);

export const maintenanceNote = ({ end, reason, author }) =>
  `until ${moment(end)} ${ZONE}: ${reason}${author ? ` (${author})` : ""}`;

export function maintenanceList(windows) {
  return html("div", {}, windows.length > 0 && [
    html("h2", {}, "Maintenance ", html("span", { class: "quiet" }, "pages nobody")),
    windows.map((window) =>
      html("p", {}, html("b", { class: "name" }, arrows(window.title)), ` ${maintenanceNote(window)}`)),
  ]);
}

const evidence = ({ why }) => Boolean(why) && html("div", { class: "quiet" }, arrows(why));

export function blamedTable(suspects, ranking) {
  const doubtful = ranking.completeness?.paths_unusable;
  if (!suspects.length) return note(doubtful ? "Nothing, which proves little: traces are unusable." : "Nothing.");
  const slow = ranking.type === "latency_ranking";
  const rtt = (seconds) => (seconds == null ? "–" : `${Number((1000 * seconds).toPrecision(3))} ms`);
  const headings = ["", "Where", slow ? "#RTT" : "#Drops", "#Flows", "Services"];
  return table(headings, suspects.map((suspect) => [
    disc(suspect.number, suspect.maintenance),
    [linkedPlace(suspect), !slow && evidence(suspect)],
    [slow ? rtt(suspect.rtt) : loss(suspect),
      suspect.epochs > 1 && html("div", { class: "quiet" }, `over ${counted(suspect.epochs, "epoch")}`)],
    number(suspect.flows),
    services(suspect.services),
  ]));
}

// Faults that page nobody about the network, under a heading that says why not.
export function lesserTable(heading, aside, faults) {
  return html("div", {}, faults.length > 0 && [
    html("h2", {}, `${heading} `, html("span", { class: "quiet" }, aside)),
    table(["Where", "#Drops", "#Flows", "Services"], faults.map((fault) =>
      [[linkedPlace(fault), evidence(fault)], loss(fault), number(fault.flows), services(fault.services)])),
  ]);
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
