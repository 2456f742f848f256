// Numbers and times as the page shows them. Times are UTC, as in the logs.

export const number = (value) => Math.round(value ?? 0).toLocaleString("en");

export const counted = (value, noun) =>
  `${number(value)} ${noun}${Math.round(value) === 1 ? "" : "s"}`;

export const percent = (rate) =>
  rate == null ? "–" : `${(100 * rate).toLocaleString("en", { maximumSignificantDigits: 2 })}%`;

export const packets = (perSecond) =>
  perSecond >= 10 ? number(perSecond) : perSecond.toLocaleString("en", { maximumSignificantDigits: 2 });

export const clock = (seconds) => new Date(1000 * seconds).toISOString().slice(11, 19);

export const day = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 10);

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

export const loss = (fault) => (fault.reason === "black_hole" ? "black hole" : percent(fault.drop_rate));

export const arrows = (text) => text.replaceAll(" <-> ", " ↔ ").replaceAll(" -> ", " → ");

// Where an incident stands: the class of its colour, and its label.
export function standing(incident) {
  if (incident.status !== "open") {
    if (incident.resolution === "unconfirmed") return ["unconfirmed", "? Ended, unconfirmed"];
    return ["resolved", incident.resolution === "repaired" ? "✓ Repaired" : "✓ Resolved"];
  }
  if (incident.maintenance) return ["planned", "◼ In maintenance"];
  if (incident.waiting_for_traffic) return ["warning", "? Repair unconfirmed"];
  if (incident.clean_epochs) return ["warning", "▽ Clearing"];
  return incident.severity === "warning" ? ["warning", "△ Warning"] : ["critical", "▲ Critical"];
}
