// What is shown lives in the address after "#", so that a view can be shared and Back works.

import { byId, html, note } from "./dom.js";
import { clock, counted, day, moment } from "./format.js";
import { drawMap } from "./map.js";
import { blamedTable, flowAnswer, gaps, incidentList, linkTable } from "./panels.js";
import { SLOTS, drawTimeline } from "./timeline.js";

const REFRESH_MS = 2000;
const PATIENCE_MS = 8000;
const MIN_MAP_WIDTH = 860;
const SIGNS = { healthy: "✓", suspect: "?", partial: "?", fault: "▲", stale: "✕" };

let shownEpoch = null;
let refreshes = 0;
let searches = 0;
const drawnFrom = new Map();

const view = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const queryString = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value != null && value !== ""));

function go(changes) {
  location.hash = queryString({ ...view(), ...changes });
}

const show = (epoch) => go({ epoch });

function search(q) {
  go({ q, range: null });
  window.scrollTo({ top: 0 });
}

// Never rejects: a failure comes back as the API's own do, in `error`.
async function get(path, parameters = {}) {
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    return await (await fetch(`${path}?${queryString(parameters)}`, { signal })).json();
  } catch {
    return { error: "The sink does not answer.", unreachable: true };
  }
}

// Redraw only what changed, or a refresh would take away the text that someone is copying.
function draw(id, data, build) {
  const text = JSON.stringify(data);
  if (drawnFrom.get(id) !== text) byId(id).replaceChildren(build());
  drawnFrom.set(id, text);
}

function showStatus(status) {
  const state = status.state ?? "stale";
  const summary = status.summary ?? `${status.error} The state of the fabric is unknown.`;
  const warnings = [
    status.silent_hosts?.length > 0 && `Silent: ${status.silent_hosts.slice(0, 5).join(", ")}.`,
    status.checks?.kafka === false && "Kafka does not answer.",
    status.checks?.redis === false && "Redis does not answer: no history or search.",
    status.topology_error && `Using the previous topology. ${status.topology_error}`,
  ].filter(Boolean);
  document.body.dataset.state = state;
  document.title = `${SIGNS[state]} ${status.open_incidents && !status.stale ? `${status.open_incidents} open` : state} · dropvote`;
  draw("status", [summary, warnings], () =>
    html("span", {}, html("b", {}, `${SIGNS[state]} ${summary}`), warnings.map((text) => ` ${text}`)));
}

function showFabric(map, latency) {
  const { ranking } = map;
  const width = Math.max(MIN_MAP_WIDTH, byId("map").clientWidth);
  const flows = counted(ranking?.flows, latency ? "slow flow" : "retransmitting flow");
  byId("epoch").textContent = ranking
    ? `${moment(ranking.epoch_start)}–${clock(ranking.epoch_end)} UTC · ${flows}` : "";
  if (ranking && document.activeElement !== byId("jump")) {
    byId("jump").value = `${day(ranking.epoch_start)}T${clock(ranking.epoch_start)}`;
  }
  draw("map", [map, width], () => {
    if (map.error) return note(map.error);
    return html("div", {},
      !map.has_topology && note("The sink has no --topology, so these are the most voted links alone. Packets travel downward."),
      map.boxes.length > 0 && drawMap(map, width, search));
  });
  byId("gaps").textContent = gaps(ranking?.completeness ?? {});
  draw("blamed", map, () => (map.error ? note("Unknown.") : blamedTable(map.suspects, ranking)));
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
  const { epoch, kind } = view();
  const mapAsked = get("page/heatmap", { epoch, kind }); // slow for a huge new topology
  const [status, list] = await Promise.all([get("api/status"), get("api/incidents")]);
  if (turn !== refreshes) return;
  showStatus(status);
  document.body.dataset.view = epoch ? "past" : "live";
  byId("live").setAttribute("aria-pressed", !epoch);
  byId("drops").setAttribute("aria-pressed", kind !== "latency");
  byId("latency").setAttribute("aria-pressed", kind === "latency");
  const stale = status.stale ?? true;
  draw("incident-list", [list, stale], () => incidentList(list.incidents ?? [], stale, show, search));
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
  const answer = await get("api/flows", { q, ...times });
  if (turn !== searches) return;
  byId("answer").replaceChildren(
    answer.error ? html("p", { class: "drop" }, answer.error) : flowAnswer(answer, show));
}

// Ask the sink for the neighbour, which may lie beyond a gap longer than the timeline.
async function showPrevious() {
  const from = Number(view().epoch ?? shownEpoch);
  const { epochs: earlier } = await get("api/epochs", { until: from - 1, limit: 1 });
  if (earlier?.length) show(earlier[0].epoch_start);
}

async function showNext() {
  const from = Number(view().epoch ?? shownEpoch);
  const { epochs: later } = await get("api/epochs", { since: from + 1, limit: 10000 });
  show(later?.at(-1)?.epoch_start);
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
    showStatus({ error: `This page failed (${error.message}).` });
  }
  setTimeout(keepRefreshing, REFRESH_MS);
}

keepRefreshing().then(() => view().q && showFlows());
