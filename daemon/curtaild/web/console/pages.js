// Each page loads what it needs and gives its elements.

import { showCustomer } from "./actions.js";
import { api, refresh } from "./api.js";
import { button, card, figures, h, pager, pill, table } from "./dom.js";
import { eventView, log, statePill } from "./event.js";
import { age, clock, counted, kw, number, percent, span } from "./format.js";

const EVENTS_A_PAGE = 50;
const place = { events: 1, customers: 1, search: "" };
const go = (changes) => (Object.assign(place, changes), refresh());

const eventsTable = (events) => table("Events", [
  ["Event", (event) => h("a", { href: `#/events/${encodeURIComponent(event.id)}` }, event.id)],
  ["State", (event) => statePill(event.state)],
  ["When", (event) => span(event.start, event.end)],
  ["Target", (event) => ("limit_kw" in event ? `under ${kw(event.limit_kw)}` : kw(event.target_kw)), "number"],
  ["Delivered", (event) => kw(event.state === "scheduled" ? null : event.delivered_kwh, "kWh"), "number optional"],
  ["Called", (event) => number(event.customers_called), "number optional"],
], events);

function capacityCard({ capacity, customers, silent_meters: silent }) {
  const fleet = [["Customers", number(customers)], ["Silent meters", number(silent)]];
  if (!capacity) return card("The fleet", figures(fleet));
  const offer = [["Expected", kw(capacity.expected_kw)], ["At 90% confidence", kw(capacity.firm_kw)], ["Available", number(capacity.customers)]];
  if (capacity.committed_kw) offer.push(["Kept for other events", kw(capacity.committed_kw)]);
  for (const [period, left] of [["month", capacity.events_left_this_month], ["year", capacity.events_left_this_year]]) {
    if (left !== null) offer.push([`Events of ${kw(capacity.event_kw)} left this ${period}`, number(left)]);
  }
  return card(`Capacity on offer, ${clock(capacity.start)} to ${clock(capacity.end)}`, figures([...offer, ...fleet]));
}

export async function nowPage(status) {
  const recent = (event) => event.state === "completed" && Date.parse(status.now) - Date.parse(event.end) < 3600e3;
  const live = status.events.find((event) => event.state === "active") ?? status.events.find(recent);
  const others = status.events.filter((event) => event !== live);
  const quiet = [h("h1", {}, "No event is running")];
  return [
    ...(live ? eventView(await api(`events/${encodeURIComponent(live.id)}`), status.now) : quiet),
    capacityCard(status),
    others.length > 0 && card(live ? "Other events" : "Coming and recent events", eventsTable(others)),
    !live && status.decisions.length > 0 && log("Latest decisions", status.decisions),
  ];
}

export async function eventsPage(status, id) {
  if (id) return eventView(await api(`events/${id}`), status.now);
  const events = await api(`events?page=${place.events}`);
  const body = events.length ? eventsTable(events) : h("p", { class: "soft" }, "There are no events here yet.");
  const paging = (place.events > 1 || events.length === EVENTS_A_PAGE) && pager(place.events, events.length < EVENTS_A_PAGE, (page) => go({ events: page }));
  return [h("h1", {}, "Events"), h("section", { class: "card" }, body, paging), log("Latest decisions and operators' actions", status.decisions)];
}

export async function customersPage(status) {
  const found = await api(`customers?${new URLSearchParams({ q: place.search, page: place.customers })}`);
  const deepest = (row) => row.strategies.reduce((a, b) => (b.estimate_kw > a.estimate_kw ? b : a));
  const freshness = (row) => {
    const minutes = (Date.parse(status.now) - Date.parse(row.last_reading)) / 60e3;
    return minutes <= 75 ? age(minutes) : pill("warn", row.last_reading ? age(minutes) : "silent");
  };
  const search = h("input", {
    type: "search", "aria-label": "Search customers", placeholder: "Search by id, name or group", value: place.search,
    oninput: (change) => go({ search: change.target.value, customers: 1 }),
  });
  const rows = table("Customers", [
    ["Customer", (row) => [button(row.customer, () => showCustomer(row.customer), { class: "link" }), " ", row.excluded && pill("bad", "excluded"), row.name && h("small", {}, row.name)]],
    ["Estimate", (row) => [`${number(deepest(row).estimate_kw)} ± ${kw(deepest(row).uncertainty_kw)}`, h("small", {}, deepest(row).strategy)], "number"],
    ["Answers", (row) => percent(row.reliability), "number"],
    ["Meter", (row) => [freshness(row), h("small", { title: row.meter.why }, row.meter.trust)], "nowrap"],
    ["Hours left", (row) => (row.hours_left_this_year === null ? "no limit" : number(row.hours_left_this_year)), "number optional"],
    [found.event ? `For ${found.event}` : "Calls", (row) => row.why, "optional"],
  ], found.customers);
  const words = `${counted(found.total, "customer")}, page ${number(found.page)} of ${number(found.pages)}`;
  return [
    h("div", { class: "row" }, h("h1", {}, "Customers"), search),
    h("section", { class: "card" }, found.total ? rows : h("p", { class: "soft" }, "No customer matches."),
      pager(found.page, found.page >= found.pages, (page) => go({ customers: page }), words)),
  ];
}
