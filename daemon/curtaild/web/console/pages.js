// Each page loads what it needs and gives its elements.

import { download } from "./actions.js";
import { api, occasionally, refresh } from "./api.js";
import { loadChart } from "./chart.js";
import { customerLink, customerView } from "./customer.js";
import { button, card, figures, h, pager, pill, table } from "./dom.js";
import { eventView, log, statePill } from "./event.js";
import { age, answers, clock, counted, kw, left, number, span } from "./format.js";

const EVENTS_A_PAGE = 50;
const place = { events: 1, customers: 1, search: "" };
const go = (changes) => (Object.assign(place, changes), refresh());

function delivered(event) {
  if (event.state === "scheduled") return "–";
  return "limit_kw" in event ? `peak ${kw(event.peak_kw)}` : kw(event.delivered_kw);
}

const eventsTable = (events) => table("Events", [
  ["Event", (event) => h("a", { href: `#/events/${encodeURIComponent(event.id)}` }, event.id)],
  ["State", (event) => [statePill(event.state), " ", event.final && pill("good", "final")]],
  ["When", (event) => span(event.start, event.end)],
  ["Target", (event) => ("limit_kw" in event ? `under ${kw(event.limit_kw)}` : kw(event.target_kw)), "number"],
  ["Delivered", (event) => delivered(event), "number"],
  ["Called", (event) => number(event.customers_called), "number"],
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

function unheard({ metered_kw: metered, meters_heard: heard, customers }) {
  const latest = heard[metered.findLastIndex((value) => value !== null)];
  return latest < customers && h("p", { class: "soft" }, `The latest interval has ${number(latest)} of ${counted(customers, "meter")}. Both curves leave the others out.`);
}

function statements(events) {
  const months = [...new Set(events.filter((event) => event.final).map((event) => event.start.slice(0, 7)))];
  const get = (month, format) => () => download(`statements/${month}`, `statement-${month}`, format);
  return months.length > 0 && card("Statements, from final settlements", months.map((month) =>
    h("div", { class: "row" }, month, h("div", { class: "actions" }, button("Page", get(month, "html")), button("CSV", get(month, "csv"))))));
}

export async function nowPage(status) {
  const recent = (event) => event.state === "completed" && Date.parse(status.now) - Date.parse(event.end) < 3600e3;
  const live = status.events.find((event) => event.state === "active") ?? status.events.find(recent);
  const others = status.events.filter((event) => event !== live);
  const load = status.now && await occasionally("load", status.now.slice(0, 16));
  const quiet = [h("h1", {}, "No event is running")];
  return [
    ...(live ? await eventView(encodeURIComponent(live.id), status.now) : quiet),
    load && card("Load of the whole fleet, kW", loadChart(load, status.now, load.events, "Event"), unheard(load)),
    capacityCard(status),
    others.length > 0 && card(live ? "Other events" : "Coming and recent events", eventsTable(others)),
    !live && status.decisions.length > 0 && log("Latest decisions", status.decisions),
  ];
}

export async function eventsPage(status, id) {
  if (id) return eventView(id, status.now);
  const events = await api(`events?page=${place.events}`);
  const body = events.length ? eventsTable(events) : h("p", { class: "soft" }, "There are no events here yet.");
  const paging = (place.events > 1 || events.length === EVENTS_A_PAGE) && pager(place.events, events.length < EVENTS_A_PAGE, (page) => go({ events: page }));
  return [h("h1", {}, "Events"), h("section", { class: "card" }, body, paging), statements(events), log("Latest decisions and operators' actions", status.decisions)];
}

export async function customersPage(status, id) {
  if (id) return customerView(id, status);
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
    ["Customer", (row) => [customerLink(row), row.excluded && pill("bad", "excluded")]],
    ["Estimate", (row) => [`${number(deepest(row).estimate_kw)} ± ${kw(deepest(row).uncertainty_kw)}`, h("small", {}, deepest(row).strategy)], "number"],
    ["Answers", answers, "number"],
    ["Meter", (row) => [freshness(row), h("small", { title: row.meter.why }, row.meter.trust)], "nowrap"],
    ["Hours left", (row) => left(row.hours_left_this_year), "number"],
    [found.event ? `For ${found.event}` : "Calls", (row) => row.why, "sentence"],
  ], found.customers);
  const words = `${counted(found.total, "customer")}, page ${number(found.page)} of ${number(found.pages)}`;
  return [
    h("div", { class: "row" }, h("h1", {}, "Customers"), search),
    h("section", { class: "card" }, found.total ? rows : h("p", { class: "soft" }, "No customer matches."),
      pager(found.page, found.page >= found.pages, (page) => go({ customers: page }), words)),
  ];
}
