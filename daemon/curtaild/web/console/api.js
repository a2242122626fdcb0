// The token lives in this tab's storage and is sent in a header. No cookie is used.

export const setToken = (token) => sessionStorage.setItem("token", token);

export async function request(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) };
  const options = { method: body ? "POST" : "GET", headers, body: body && JSON.stringify(body) };
  const response = await fetch(`api/${path}`, { ...options, signal: AbortSignal.timeout(body ? 30000 : 20000) });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: `HTTP ${response.status}` }));
  throw Object.assign(new Error(error), { status: response.status });
}

export const api = async (path, body) => (await request(path, body)).json();
// For what takes the daemon a while, and changes slowly: it is asked for again only when `version` has changed.
const kept = new Map();
export async function occasionally(path, version) {
  if (kept.get(path)?.version !== version) {
    if (kept.size > 20) kept.clear();
    kept.set(path, { version, content: await api(path) });
  }
  return kept.get(path).content;
}

export const ROWS = 2000;
export const refresh = () => window.dispatchEvent(new Event("refresh"));
