// Numbers and times as the page shows them. Times are UTC, as in the logs.

export const number = (value) => Math.round(value ?? 0).toLocaleString("en");

export const counted = (value, noun) =>
  `${number(value)} ${noun}${Math.round(value) === 1 ? "" : "s"}`;

export const percent = (rate) => (rate == null ? "–" : `${Number((100 * rate).toPrecision(2))}%`);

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
