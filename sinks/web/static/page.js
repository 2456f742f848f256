// What is shown lives in the address after "#", so that a view can be shared and Back works.

import { searchAnswer } from "./answer.js";
import { action, byId, draw, html, note } from "./dom.js";
import { clock, counted, day, moment } from "./format.js";
import { drawMap, mapWidth } from "./map.js";
import { blamedTable, congestedTable, gaps, incidentList, linkTable, maintenanceList } from "./panels.js";
import { get, getSlowly, queryString } from "./sink.js";
import { SIGNS, showStatus } from "./status.js";
import { SLOTS, drawTimeline } from "./timeline.js";

const REFRESH_MS = 2000;
const PAGE = 10000; // the most epochs that the sink lists

let shownEpoch = null;
let refreshes = 0;
let searches = 0;

const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function go(changes) {
  location.hash = queryString({ ...view(), ...changes });
}

const show = (epoch) => go({ epoch });

function search(q) {
  go({ q, range: null });
  window.scrollTo({ top: 0 });
}

const openBox = ([first, last]) => go({ first, last });

function showCondition(status) {
  const state = showStatus(status);
  const label = status.open_incidents && !status.stale ? `${status.open_incidents} open` : state;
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
    ? `${moment(ranking.epoch_start)}–${clock(ranking.epoch_end)} UTC · ${flows}` : "";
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
    await Promise.all(["api/status", "api/incidents", "api/maintenance"].map((path) => get(path)));
  if (turn !== refreshes) return;
  showCondition(status);
  document.body.dataset.view = epoch ? "past" : "live";
  byId("live").setAttribute("aria-pressed", !epoch);
  byId("drops").setAttribute("aria-pressed", kind !== "latency");
  byId("latency").setAttribute("aria-pressed", kind === "latency");
  const stale = status.stale ?? true;
  draw("incident-list", [list, stale], () => incidentList(list.incidents ?? [], stale, show, search));
  draw("maintenance", windows, () => maintenanceList(windows));
  const map = await mapAsked;
  if (turn !== refreshes || status.unreachable) return; // the last map stays, greyed
  shownEpoch = map.ranking?.epoch_start ?? (Number(epoch) || status.epoch_start);
  showFabric(map, kind === "latency");
  await showTimeline(status, Number(epoch), () => turn === refreshes);
}

async function showFlows() {
  const turn = ++searches;
  const { q, range, epoch } = view();
  byId("query").value = q ?? "";
  byId("range").value = range ?? "";
  byId("flows").hidden = !q;
  if (!q) return;
  const onMap = epoch ?? shownEpoch;
  const times = range === "epoch" ? { since: onMap, until: onMap } : { since: range };
  byId("answer").replaceChildren(note("Searching…")); // the last answer is not this search's
  const answer = await getSlowly("api/flows", { q, ...times });
  if (turn !== searches) return;
  byId("answer").replaceChildren(
    answer.error ? html("p", { class: "drop" }, answer.error) : searchAnswer(answer, q, show, search));
}

// Ask the sink for the neighbour, which may lie beyond a gap longer than the timeline.
async function showPrevious() {
  const from = Number(view().epoch ?? shownEpoch);
  const { epochs: earlier } = await get("api/epochs", { until: from - 1, limit: 1 });
  if (earlier?.length) show(earlier[0].epoch_start);
}

// The sink lists the newest first, so the next one ends the last page.
async function showNext() {
  const since = Number(view().epoch ?? shownEpoch) + 1;
  let next = null;
  let page;
  do {
    ({ epochs: page = [] } = await get("api/epochs", { since, until: next && next - 1, limit: PAGE }));
    next = page.at(-1)?.epoch_start ?? next;
  } while (page.length === PAGE);
  show(next);
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  go({ q: byId("query").value.trim(), range: byId("range").value });
  showFlows(); // the same search again changes no address
});
byId("close-flows").addEventListener("click", () => search(null));
byId("previous").addEventListener("click", showPrevious);
byId("next").addEventListener("click", showNext);
byId("live").addEventListener("click", () => show(null));
byId("drops").addEventListener("click", () => go({ kind: null }));
byId("latency").addEventListener("click", () => go({ kind: "latency" }));
byId("jump").addEventListener("change", ({ target }) => show(Date.parse(`${target.value}Z`) / 1000 || null));
window.addEventListener("hashchange", () => Promise.all([refresh(), showFlows()]));

async function keepRefreshing() {
  try {
    await refresh();
  } catch (error) {
    showCondition({ error: `This page failed (${error.message}).` });
  }
  setTimeout(keepRefreshing, REFRESH_MS);
}

keepRefreshing().then(() => view().q && showFlows());
