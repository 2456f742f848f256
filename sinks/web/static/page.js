// What is shown lives in the address after "#", so that a view can be shared and Back works.

import { searchAnswer } from "./answer.js";
import { action, byId, draw, html, note } from "./dom.js";
import { ZONE, clock, counted, day, inMaintenance, moment, parseMoment } from "./format.js";
import { drawMap, mapWidth } from "./map.js";
import {
  blamedTable, congestedTable, gaps, incidentList, lesserTable, linkTable, maintenanceList, otherIncidentList,
} from "./panels.js";
import { get, getSlowly, queryString } from "./sink.js";
import { SIGNS, showStatus } from "./status.js";
import { SLOTS, drawTimeline } from "./timeline.js";
import "./zone.js";

const REFRESH_MS = 2000;
const PAGE = 10000; // the most epochs that the sink lists

let shownEpoch = null;
let refreshes = 0;
let searches = 0;
let asked = null; // the search whose answer is shown

const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function go(changes) {
  location.hash = queryString({ ...view(), ...changes });
}

const show = (epoch) => go({ epoch });

function search(q, range = null) {
  go({ q, range });
  window.scrollTo({ top: 0 });
}

// The epoch on the map, which a live view has only once it is drawn.
async function epochOnMap() {
  if (!view().epoch && shownEpoch == null) await refresh();
  return view().epoch ?? shownEpoch;
}

const openBox = ([first, last]) => go({ first, last });

function showCondition(status) {
  const state = showStatus(status);
  const label = status.network_incidents && !status.stale ? `${status.network_incidents} open` : state;
  document.title = `${SIGNS[state]} ${label} · dropvote`;
}

// A screen narrower than the map starts at the first thing to repair.
function scrollToBlame() {
  const [frame, badge] = [byId("map"), document.querySelector("#map .badge")];
  if (!badge || frame.dataset.scrolled) return;
  frame.dataset.scrolled = true;
  frame.scrollLeft += badge.getBoundingClientRect().x - window.innerWidth / 2;
}

function showFabric(map, latency) {
  const { ranking } = map;
  const width = mapWidth(map.boxes ?? [], byId("map").clientWidth);
  const flows = counted(ranking?.flows, latency ? "slow flow" : "retransmitting flow");
  byId("epoch").textContent = ranking
    ? `${moment(ranking.epoch_start)}–${clock(ranking.epoch_end)} ${ZONE} · ${flows}` : "";
  if (ranking && document.activeElement !== byId("jump")) {
    byId("jump").value = `${day(ranking.epoch_start)}T${clock(ranking.epoch_start)}`;
  }
  const { first, last } = view();
  draw("opened", [first, last], () => html("span", {}, first && [
    "Opened ", html("span", { class: "name" }, `${first} to ${last}`), ". ",
    action("Show the whole fabric", () => openBox([])),
  ]));
  draw("map", [map, width], () => {
    if (map.error) return note(map.error);
    return html("div", {},
      !map.has_topology && note("The sink has no --topology, so these are the most voted links alone. Packets travel downward."),
      map.boxes.length > 0 && drawMap(map, width, search, openBox));
  });
  scrollToBlame();
  byId("gaps").textContent = gaps(ranking?.completeness ?? {});
  draw("blamed", map, () => (map.error ? note("Unknown.") : blamedTable(map.suspects, ranking)));
  const [elsewhere, suspected] = [map.elsewhere ?? [], map.suspected ?? []];
  draw("elsewhere", elsewhere, () => lesserTable("Not the network", "a host, an address, or outside", elsewhere));
  draw("suspected", suspected, () => lesserTable("Suspected", "too little evidence to alert", suspected));
  draw("congested", ranking?.congested ?? [], () => congestedTable(ranking?.congested ?? []));
  draw("links", map, () => (map.error ? note("Unknown.") : linkTable(ranking)));
}

// The timeline ends now, or a little after the epoch on the map once that lies far back.
async function showTimeline(status, chosen, isCurrent) {
  let found = await get("api/epochs", { limit: SLOTS });
  const newest = found.epochs?.[0];
  if (!newest) return draw("timeline", null, () => "");
  const length = newest.epoch_end - newest.epoch_start;
  let end = newest.epoch_end + (status.stale ? Math.min(status.age_seconds, (SLOTS / 2) * length) : 0);
  if (chosen && chosen < end - (SLOTS - 1) * length) {
    end = (Math.floor(chosen / length) + SLOTS / 2) * length;
    found = await get("api/epochs", { limit: SLOTS, until: end - 1 });
  }
  if (!isCurrent()) return;
  const epochs = found.epochs ?? [];
  const width = byId("timeline").clientWidth;
  draw("timeline", [epochs, end, shownEpoch, width], () =>
    epochs.length ? drawTimeline(epochs, end, shownEpoch, width, show) : "");
}

async function refresh() {
  const turn = ++refreshes;
  const { epoch, kind, first, last } = view();
  const mapAsked = get("page/heatmap", { epoch, kind, first, last }); // slow for a huge new topology
  const [status, list, { windows = [] }] =
    await Promise.all([get("api/status"), get("api/incidents", { kind: "all" }), get("api/maintenance")]);
  if (turn !== refreshes) return;
  showCondition(status);
  document.body.dataset.view = epoch ? "past" : "live";
  byId("live").setAttribute("aria-pressed", !epoch);
  byId("drops").setAttribute("aria-pressed", kind !== "latency");
  byId("latency").setAttribute("aria-pressed", kind === "latency");
  const stale = status.stale ?? true;
  const incidents = list.incidents ?? [];
  const [network, others] = [true, false].map((is) => incidents.filter((incident) => incident.network === is));
  const planned = incidents.map(inMaintenance);
  draw("incident-list", [network, stale, planned], () => incidentList(network, stale, show, search));
  draw("other-incidents", [others, planned], () => otherIncidentList(others, show, search));
  draw("maintenance", windows, () => maintenanceList(windows));
  const map = await mapAsked;
  if (turn !== refreshes || status.unreachable) return; // the last map stays, greyed
  shownEpoch = map.ranking?.epoch_start ?? (Number(epoch) || status.epoch_start);
  showFabric(map, kind === "latency");
  await showTimeline(status, Number(epoch), () => turn === refreshes);
}

// Moving to another epoch leaves the box and the answer alone, unless the search is of that epoch.
async function showFlows(again = false) {
  const { q, range, epoch } = view();
  const question = JSON.stringify([q, range, range === "epoch" && epoch]);
  if (question === asked && !again) return;
  asked = question;
  const turn = ++searches;
  byId("query").value = q ?? "";
  byId("range").value = range ?? "";
  byId("flows").hidden = !q;
  if (!q) return;
  const onMap = range === "epoch" && await epochOnMap();
  const times = range === "epoch" ? { since: onMap, until: onMap } : { since: range };
  byId("answer").replaceChildren(note("Searching…")); // the last answer is not this search's
  const answer = await getSlowly("api/flows", { q, ...times });
  if (turn !== searches) return;
  byId("answer").replaceChildren(
    answer.error ? html("p", { class: "drop" }, answer.error)
      : searchAnswer(answer, q, show, (text) => search(text, range)));
}

// Ask the sink for the neighbour, which may lie beyond a gap longer than the timeline.
async function showPrevious() {
  const from = Number(await epochOnMap()); // any time in it
  const { epochs = [] } = await get("api/epochs", { until: from, limit: 2 });
  const earlier = epochs.find((epoch) => epoch.epoch_end <= from);
  if (earlier) show(earlier.epoch_start);
}

// The sink lists the newest first, so the next one ends the last page.
async function showNext() {
  const since = Number(await epochOnMap()) + 1;
  let next = null;
  let page;
  do {
    ({ epochs: page = [] } = await get("api/epochs", { since, until: next && next - 1, limit: PAGE }));
    next = page.at(-1)?.epoch_start ?? next;
  } while (page.length === PAGE);
  show(next);
}

byId("search").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [q, range] = [byId("query").value.trim(), byId("range").value];
  // The address pins the epoch, so that whoever is sent it searches the same one.
  go({ q, range, ...(range === "epoch" && q && { epoch: await epochOnMap() }) });
  showFlows(true); // the same search again changes no address
});
byId("close-flows").addEventListener("click", () => search(null));
byId("previous").addEventListener("click", showPrevious);
byId("next").addEventListener("click", showNext);
byId("live").addEventListener("click", () => show(null));
byId("drops").addEventListener("click", () => go({ kind: null }));
byId("latency").addEventListener("click", () => go({ kind: "latency" }));
byId("jump").addEventListener("change", ({ target }) => show(parseMoment(target.value)));
window.addEventListener("hashchange", () => Promise.all([refresh(), showFlows()]));

async function keepRefreshing() {
  try {
    await refresh();
  } catch (error) {
    showCondition({ error: `This page failed (${error.message}).` });
  }
  setTimeout(keepRefreshing, REFRESH_MS);
}

asked = view().q ? null : JSON.stringify([null, null, false]); // so that what is being typed stays
keepRefreshing().then(() => showFlows());
