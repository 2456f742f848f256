// Requests to the sink. Paths are relative, so that a proxy may serve it under any prefix.

const ROOT = new URL("..", import.meta.url);
const PATIENCE_MS = 8000;
const SEARCH_PATIENCE_MS = 30000;

export const queryString = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value != null && value !== ""));

export const address = (path) => new URL(path, ROOT).href;

export const incidentAddress = (id) => address(`incidents/${encodeURIComponent(id)}`);

export const reportAddress = (view) => address(`report#${queryString(view)}`);

export const viewAddress = (view) => address(`#${queryString(view)}`);

// Never rejects: a failure comes back as the API's own do, in `error`.
export async function get(path, parameters = {}, patience = PATIENCE_MS) {
  try {
    const signal = AbortSignal.timeout(patience);
    return await (await fetch(address(`${path}?${queryString(parameters)}`), { signal })).json();
  } catch {
    return { error: "The sink does not answer.", unreachable: true };
  }
}

export const getSlowly = (path, parameters) => get(path, parameters, SEARCH_PATIENCE_MS);
