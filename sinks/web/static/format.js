// Numbers and times as the page shows them. Times are UTC, as in the logs, unless the reader chooses.

function stored(name) {
  try {
    return localStorage.getItem(name);
  } catch {
    return null; // a browser may forbid storage
  }
}

export const inLocalTime = stored("dropvote-times") === "local";

export const ZONE = inLocalTime ? "local time" : "UTC";

function written(seconds) {
  const offset = inLocalTime ? 60 * new Date(1000 * seconds).getTimezoneOffset() : 0;
  return new Date(1000 * (seconds - offset)).toISOString();
}

export const parseMoment = (text) => Date.parse(inLocalTime ? text : `${text}Z`) / 1000 || null;

export const number = (value) => Math.round(value ?? 0).toLocaleString("en");

export const counted = (value, noun) =>
  `${number(value)} ${noun}${Math.round(value) === 1 ? "" : "s"}`;

export const percent = (rate) =>
  rate == null ? "–" : `${(100 * rate).toLocaleString("en", { maximumSignificantDigits: 2 })}%`;

export const packets = (perSecond) =>
  perSecond >= 10 ? number(perSecond) : perSecond.toLocaleString("en", { maximumSignificantDigits: 2 });

export const clock = (seconds) => written(seconds).slice(11, 19);

export const day = (seconds) => written(seconds).slice(0, 10);

export const minute = (seconds) => `${day(seconds)} ${clock(seconds).slice(0, 5)}`;

export const moment = (seconds) =>
  day(seconds) === day(Date.now() / 1000) ? clock(seconds) : `${day(seconds)} ${clock(seconds)}`;

export function duration(seconds) {
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, name] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${name}`;
}

export const arrow = (link) => `${link.from} → ${link.to}`;

export const endpoint = (address, port) =>
  address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;

export function services(flowsByService) {
  const names = Object.keys(flowsByService).sort((a, b) => flowsByService[b] - flowsByService[a]);
  return names.slice(0, 4).join(", ") + (names.length > 4 ? ` and ${names.length - 4} more` : "");
}

export const loss = (fault) => (fault.cause === "loss" ? percent(fault.drop_rate) : fault.label);

// A window that has ended still keeps an incident quiet, until it is blamed again.
export const inMaintenance = ({ maintenance }) => maintenance?.end > Date.now() / 1000;

export const isBlamedNow = (incident) => incident.status === "open" && !incident.clean_epochs;

export const arrows = (text) => text.replaceAll(" <-> ", " ↔ ").replaceAll(" -> ", " → ");

// Where an incident stands: the class of its colour, and its label.
export function standing(incident) {
  if (incident.status !== "open") {
    if (incident.joined) return ["planned", "↳ Joined another"];
    if (incident.resolution === "unconfirmed") return ["unconfirmed", "? Ended, unconfirmed"];
    return ["resolved", incident.resolution === "repaired" ? "✓ Repaired" : "✓ Resolved"];
  }
  if (inMaintenance(incident)) return ["planned", "◼ In maintenance"];
  if (incident.waiting_for_traffic) return ["warning", "? Repair unconfirmed"];
  if (incident.clean_epochs) return ["warning", "▽ Clearing"];
  if (incident.maintenance) return ["warning", "△ Maintenance is over"];
  return incident.severity === "warning" ? ["warning", "△ Warning"] : ["critical", "▲ Critical"];
}
