// The lists and tables beside the map.

import { action, html, note, table } from "./dom.js";
import { arrow, counted, duration, endpoint, moment, number, percent, services } from "./format.js";

const SHOWN_CANDIDATES = 4;
const SHOWN_ENDED = 8;
const SHOWN_LINKS = 8;

function portedLink(link) {
  const end = (name, port) => [html("b", {}, name), port && html("span", { class: "quiet" }, ` ${port}`)];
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

function queryFor({ switch: name, link, candidates }) {
  const first = link ?? candidates[0];
  return name ?? `${first.from} -> ${first.to}`;
}

function incidentCard(incident, show, search) {
  const open = incident.status === "open";
  const lasted = duration(incident.last_blamed - incident.start);
  const state = !open ? "✓ Resolved" : incident.clean_epochs ? "▽ Clearing" : "▲ Open";
  const harm = [
    incident.drop_rate != null && `drops ${percent(incident.drop_rate)}`,
    open ? `${counted(incident.impact, "flow")} an epoch` : counted(incident.flows, "flow"),
  ];
  return html("li", { class: open ? "open" : "ended" },
    html("div", { class: "top" }, html("span", { class: "state" }, state),
      html("span", { class: "quiet" }, `from ${moment(incident.start)}, for ${lasted}`)),
    place(incident),
    html("div", {}, harm.filter(Boolean).join(" · ")),
    services(incident.services) && html("div", { class: "quiet" }, `hits ${services(incident.services)}`),
    html("div", { class: "actions" },
      action("Show its start", () => show(incident.start)),
      action("Flows hit", () => search(queryFor(incident)))));
}

export function incidentList(incidents, stale, show, search) {
  const open = incidents.filter((incident) => incident.status === "open");
  const ended = incidents.slice(open.length, open.length + SHOWN_ENDED);
  return html("div", {},
    stale && note("Unknown. Nothing opens or resolves until rankings are back."),
    !stale && !open.length && note("None open."),
    html("ol", {}, [...open, ...ended].map((incident) => incidentCard(incident, show, search))));
}

export function blamedTable(suspects, ranking) {
  if (!suspects.length) return note("Nothing.");
  const slow = ranking.type === "latency_ranking";
  const rtt = ({ switch: name, link, candidates }) => {
    const { from, to } = link ?? candidates[0] ?? {};
    const entry = name == null
      ? ranking.blamed.find((one) => one.from === from && one.to === to)
      : ranking.blamed_switches.find((one) => one.name === name);
    return entry?.rtt == null ? "–" : `${Number((1000 * entry.rtt).toPrecision(3))} ms`;
  };
  const headings = ["", "Where", slow ? "#RTT" : "#Drop rate", "#Flows", "Services"];
  return table(headings, suspects.map((suspect, index) => [
    html("span", { class: "disc" }, String(index + 1)),
    place(suspect),
    slow ? rtt(suspect) : percent(suspect.drop_rate),
    number(suspect.flows),
    services(suspect.services),
  ]));
}

export function gaps(completeness) {
  const found = [
    [completeness.flows_without_path, "untraced flow"],
    [completeness.late_events, "late event"],
    [completeness.rejected_events, "rejected event"],
    [completeness.refused_events, "refused event"],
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

function pathOf({ path, link, candidates, noise, switch: name }) {
  if (!path) return "not traced";
  const suspects = noise || name ? [] : (candidates ?? [link]);
  return html("span", { class: "name" }, path.flatMap((hop, n) => {
    const dropped = suspects.some((one) => one?.from === path[n - 1] && one?.to === hop);
    const step = n > 0 && (dropped ? html("b", { class: "drop" }, " ✕ ") : " › ");
    return [step, hop != null && hop === name ? html("b", { class: "drop" }, `[${hop}]`) : (hop ?? "?")];
  }));
}

export function flowAnswer({ flows, causes, summary }, show) {
  const rows = flows.map((verdict) => [
    action(moment(verdict.epoch_start), () => show(verdict.epoch_start)),
    html("span", { class: "name" }, verdict.host),
    html("span", { class: "name" },
      `${endpoint(verdict.flow.src, verdict.flow.sport)} → ${endpoint(verdict.flow.dst, verdict.flow.dport)}`),
    verdict.service ?? "",
    number(verdict.retransmissions),
    html("span", { class: verdict.noise ? "quiet" : "name cause" }, verdict.cause.replaceAll(" -> ", " → ")),
    pathOf(verdict),
  ]);
  const counts = Object.entries(causes).slice(0, 6).map(([cause, count]) =>
    html("span", { class: "chip" }, html("b", {}, number(count)), ` ${cause.replaceAll(" -> ", " → ")}`));
  return html("div", {}, html("p", {}, summary), html("p", {}, counts),
    rows.length > 0 && table(["Epoch", "Host", "Flow", "Service", "#Resent", "Dropped at", "Path"], rows));
}
