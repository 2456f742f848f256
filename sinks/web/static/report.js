// The review of a period, for the whole fabric or for one place. The address holds which.

import { barChart } from "./bars.js";
import { byId, html, link, note, table } from "./dom.js";
import { arrows, counted, duration, minute, number, percent, ZONE } from "./format.js";
import { address, getSlowly, incidentAddress, queryString, reportAddress, viewAddress } from "./sink.js";
import "./zone.js";

const COLOURS = 8;

const asked = () => ({ since: "30d", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) });

const name = (text) => html("span", { class: "name" }, arrows(text));

const placeLink = ({ place }) => link(name(place), reportAddress({ ...asked(), place }));

// Each column is a heading and what a row shows under it. The last is a bar for `measure`.
function list(title, rows, columns, measure, wide = false) {
  const most = Math.max(1, ...rows.map((row) => row[measure] ?? 0));
  const all = measure ? [...columns, ["", (row) => html("progress", { max: most, value: row[measure] })]] : columns;
  return html("section", { class: wide ? "flows wide" : "flows" }, html("h2", {}, title), rows.length
    ? table(all.map(([heading]) => heading), rows.map((row) => all.map(([, cell]) => cell(row))))
    : note("None."));
}

const WHERE = ["Where", placeLink];
const FLOWS = ["#Flows hit", (row) => number(row.flows)];
const INCIDENTS = ["#Incidents", (row) => number(row.incidents)];
const AT_FAULT = ["#At fault", (row) => duration(row.seconds)];

function summary({ place, since, until, notes, totals, time_to_repair: repair, watched_seconds: watched }) {
  const share = watched / (until - since);
  const facts = [
    ["Incidents", number(totals.incidents), `${number(totals.critical)} critical, ${number(totals.open)} still open`],
    ["Flows hit", number(totals.flows), "each once in an epoch"],
    repair.repaired > 0 && ["Time to repair", duration(repair.median_seconds),
      `the median; 90% within ${duration(repair.p90_seconds)}`],
    ["Data for", share >= 0.1 ? `${Math.min(100, Math.floor(100 * share))}%` : percent(share), `of ${duration(until - since)}`],
  ];
  return html("section", { id: "summary", class: "wide" },
    html("h2", {}, place.length ? `The past of ${place.join(" ↔ ")}` : "The fabric"),
    note(`From ${minute(since)} to ${minute(until)} ${ZONE}.`),
    notes.map((text) => html("p", { class: "caveat" }, text)),
    watched > 0 && html("dl", {}, facts.filter(Boolean).map(([fact, value, detail]) =>
      html("div", {}, html("dt", {}, fact), html("dd", {}, html("b", {}, value), detail)))));
}

function charts(report) {
  const width = byId("review").clientWidth - 30;
  const chart = (title, series, format) =>
    html("section", { class: "wide" }, html("h2", {}, title), barChart(title, report, series, format, width));
  const causes = [...new Set(report.causes.map(({ cause }) => cause))].map((cause, n) => ({
    label: report.labels[cause],
    style: cause === "congestion" ? cause : n % COLOURS,
    value: (bar) => bar.flows[cause] ?? 0,
  }));
  const rate = { label: "drop rate", style: 0, value: (bar) => bar.worst_drop_rate ?? 0 };
  const each = `in each ${duration(report.step)}`;
  return [
    chart(`Flows hit ${each}`, causes, number),
    report.place.length > 0 && report.timeline.some(rate.value) && chart(`Worst drop rate ${each}`, [rate], percent),
  ];
}

function sections(report) {
  const { labels, time_to_repair: repair } = report;
  const whole = report.place.length === 0;
  const worst = [
    WHERE, ["Cause", (row) => row.causes.map((cause) => labels[cause]).join(", ")], ["Tier", (row) => row.tier],
    INCIDENTS, AT_FAULT, ["#Worst rate", (row) => (row.worst_drop_rate ? percent(row.worst_drop_rate) : "")], FLOWS,
  ];
  const harmed = [
    ["Name", (row) => link(name(row.name), viewAddress({ q: row.name, range: asked().since }))],
    ["#Stalled", (row) => number(row.stalled)], FLOWS,
  ];
  const repairs = list("Time to repair", repair.repaired ? repair.histogram : [],
    [["Lasted", (row) => row.label], INCIDENTS], "incidents");
  if (repair.unconfirmed) repairs.append(note(`${counted(repair.unconfirmed, "incident")} ended with no repair seen.`));
  return [
    charts(report),
    list("Worst links", report.worst_links, worst, "flows", true),
    report.worst_others.length > 0 && list("Worst switches, hosts and other places", report.worst_others, worst, "flows", true),
    list("Repeat offenders", report.repeat_offenders, [WHERE, AT_FAULT, INCIDENTS], "incidents"),
    repairs,
    whole && report.workloads.length > 0 && list("Workloads harmed", report.workloads, harmed, "flows"),
    whole && list("Services harmed", report.services, harmed, "flows", !report.workloads.length),
    list("Faults by cause and tier", report.causes, [
      ["Cause", (row) => labels[row.cause]], ["Tier", (row) => row.tier],
      ["#Places", (row) => number(row.places)], AT_FAULT, FLOWS,
    ], "flows", true),
    list(report.incidents.length < report.totals.incidents ? "The newest incidents" : "Incidents", report.incidents, [
      ["Where", (row) => link(name(row.place), incidentAddress(row.id))], ["Began", (row) => minute(row.start)],
      ["Cause", (row) => labels[row.cause]], ["Status", (row) => row.resolution ?? row.status],
      ["#At fault", (row) => duration(row.last_blamed - row.start)], FLOWS,
    ], null, true),
  ];
}

let shown = null;

function show() {
  byId("review").replaceChildren(shown.error ? html("section", {}, shown.error)
    : html("main", {}, summary(shown), shown.watched_seconds > 0 && sections(shown)));
}

async function load() {
  const [wanted, hash] = [asked(), location.hash];
  if (![...byId("since").options].some(({ value }) => value === wanted.since)) {
    byId("since").append(html("option", { value: wanted.since }, `Since ${wanted.since}`));
  }
  byId("since").value = wanted.since;
  byId("place").value = wanted.place ?? "";
  for (const format of ["json", "csv"]) {
    byId(format).href = address(`api/report?${queryString({ ...wanted, format, top: 1000 })}`);
  }
  const report = await getSlowly("api/report", wanted);
  if (hash !== location.hash) return;
  shown = report;
  show();
}

function submit(event) {
  event.preventDefault();
  const hash = `#${queryString({ since: byId("since").value, place: byId("place").value.trim() })}`;
  if (hash === location.hash) load();
  else location.hash = hash;
}

byId("period").addEventListener("submit", submit);
byId("since").addEventListener("change", submit);
addEventListener("hashchange", load);
let drawnAt = innerWidth;
addEventListener("resize", () => {
  if (shown && drawnAt !== innerWidth) show(); // a phone's bars come and go, and change only the height
  drawnAt = innerWidth;
});
load();
