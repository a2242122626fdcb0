// Routing, refreshing, and saying when what is shown is no longer fresh.

import { changeMode, dispatchEvent, field } from "./actions.js";
import { api, refresh, setToken } from "./api.js";
import { h, patch } from "./dom.js";
import { clock, day } from "./format.js";
import { customersPage, eventsPage, nowPage } from "./pages.js";

const REFRESH_MS = 2000, STALE_MS = 8000;
const PAGES = { "": nowPage, events: eventsPage, customers: customersPage };
const byId = (id) => document.getElementById(id);
let status = null, heardAt = performance.now(), loading = false, loadAgain = false, locked = false;

function tokenForm() {
  const onsubmit = (submission) => {
    submission.preventDefault();
    setToken(new FormData(submission.target).get("token").trim());
    refresh();
  };
  return h("form", { class: "card stack", onsubmit }, h("h1", {}, "This console needs a token"),
    field("Token", "token", { type: "password" }), h("div", {}, h("button", { class: "primary" }, "Open")));
}

function showBanners() {
  const silentMs = performance.now() - heardAt, stale = silentMs > STALE_MS && !locked, health = status?.daemon;
  const since = status?.now ? ` It shows the state at ${clock(status.now)}.` : "";
  const banners = [
    stale && ["bad", `This page is stale: the daemon is not answering.${since}`],
    !stale && health && !health.broker && ["bad", "No connection to the broker: readings are stale, and commands cannot be sent."],
    ...(stale ? [] : (health?.problems ?? []).map((words) => ["bad", words])),
    ...(stale ? [] : (health?.warnings ?? []).map((words) => ["warn", words])),
    status?.mode === "paused" && ["warn", "Dispatch is paused. Commands in force stay, and nobody new is called."],
    status?.mode === "released" && ["warn", "Everyone was released, and dispatch is paused."],
  ];
  document.body.classList.toggle("stale", stale);
  patch(byId("banners"), banners.filter(Boolean).map(([tone, words]) => h("p", { class: `banner ${tone}` }, words)));
}

async function render() {
  const route = location.hash, [, name = "", id] = route.split("/");
  let content;
  try {
    status = await api("status");
    content = await (PAGES[name] ?? nowPage)(status, id);
    [heardAt, locked] = [performance.now(), false];
  } catch (failure) {
    if (!(failure.status < 500)) return;
    [heardAt, locked] = [performance.now(), failure.status === 401];
    content = [locked ? tokenForm() : h("p", { class: "card" }, failure.message)];
  }
  if (route !== location.hash) return;
  patch(byId("page"), content.filter(Boolean));
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  if (!status) return;
  const time = status.now ? `${day(status.now)}, ${clock(status.now)}` : "No tick yet";
  byId("clock").textContent = `${time} · ${status.timezone}${status.clock === "external" ? " · external clock" : ""}`;
  byId("pause").textContent = status.mode === "running" ? "Pause…" : "Resume…";
}

async function load() {
  if (loading) return void (loadAgain = true);
  loading = true;
  try {
    await render();
  } finally {
    loading = false;
    showBanners();
  }
  if (loadAgain) {
    loadAgain = false;
    load();
  }
}

// The demo passes its token in the fragment, which is never sent to a server.
function takeToken() {
  if (!location.hash.startsWith("#token=")) return;
  setToken(decodeURIComponent(location.hash.slice(7)));
  history.replaceState(null, "", "#/");
}

byId("dispatch").onclick = () => dispatchEvent();
byId("pause").onclick = () => changeMode(status?.mode ?? "running");
window.addEventListener("hashchange", () => {
  takeToken();
  byId("page").replaceChildren();
  byId("page").focus({ preventScroll: true });
  load();
});
for (const cause of ["refresh", "resize"]) window.addEventListener(cause, load);
setInterval(() => (showBanners(), loading || load()), REFRESH_MS);
takeToken();
load();
