// One event: are we on target and, if not, who is failing?

import { cancelEvent, download, makeFinal, reviseEvent, wouldBeCalled } from "./actions.js";
import { ROWS, api, occasionally } from "./api.js";
import { chart, legend } from "./chart.js";
import { customerLink } from "./customer.js";
import { button, card, figures, h, pill, table } from "./dom.js";
import { clock, counted, day, kw, number, percent, span } from "./format.js";

const BAND = 0.1;
const STATES = { active: "info", scheduled: "warn", completed: "quiet", cancelled: "quiet" };
const VERDICTS = { "on course": "good", delivered: "good", "not measured yet": "quiet", weak: "warn", silent: "warn", "no baseline": "warn", "not responding": "bad" };

export const statePill = (state) => pill(STATES[state], state);

function verdict(event) {
  const last = (series) => series?.findLastIndex((value) => value !== null) ?? -1;
  const { delivered_kw: delivered, target_kw: targets, portfolio_kw: load, limit_kw: limits } = event.intervals;
  if (event.state === "cancelled") return ["quiet", "Cancelled"];
  if (event.state === "completed" && limits) {
    if (event.intervals_over) return ["bad", `Over the limit in ${counted(event.intervals_over, "interval")}`];
    return event.intervals_unproven ? ["warn", "Not proven to be under the limit"] : ["good", "Stayed under the limit"];
  }
  if (event.state === "completed") {
    const share = event.delivered_kw / event.target_kw;
    return event.target_kw ? [Math.abs(share - 1) <= BAND ? "good" : "warn", `Delivered ${percent(share)} of the target`] : ["quiet", "Completed"];
  }
  if (event.shortfall_kw && limits) return ["bad", `Over the limit by ${kw(event.shortfall_kw)}`];
  if (event.shortfall_kw) return ["bad", `Expected to be short by ${kw(event.shortfall_kw)}`,
    event.reason + (event.silent_meters ? ` The last interval lacks ${counted(event.silent_meters, "meter")}.` : "")];
  if (event.state === "scheduled") return ["info", `Starts at ${clock(event.start)}`];
  const n = last(limits ? load : delivered);
  if (n < 0) return ["info", "Waiting for the first readings"];
  if (limits && event.silent_meters) return ["warn", `${counted(event.silent_meters, "meter")} not heard`];

  // The heading is of what was measured, and the daemon's sentence of the plan, so the two are told apart.
  const [value, goal] = limits ? [load[n], limits[n]] : [delivered[n], targets[n]];
  const measured = `The last interval measured ${kw(value)}${goal === null ? "" : ` against ${kw(goal)}`}.`;
  const sentence = `${measured} The plan: ${event.reason.replace(/ The latest interval measured .*/, "").replace("; no change is needed", " from here on")}`;
  if (limits ? goal !== null && value > goal : Math.abs(value - goal) > BAND * goal) {
    return ["warn", `${limits ? "Over the limit" : `${value < goal ? "Under" : "Over"} target`} in the last interval`, sentence];
  }
  const title = limits ? "Under the limit" : "On target";
  return event.reason.endsWith("no change is needed.") ? ["good", title] : ["info", `${title} in the last interval`, sentence];
}

function summary(event) {
  const [tone, title, sentence = event.reason] = verdict(event), open = event.state in { active: 1, scheduled: 1 };
  const measured = event.intervals.delivered_kw.some((value) => value !== null);
  const pairs = "limit_kw" in event ? [
    ["Limit", kw(event.limit_kw)],
    ["Peak", kw(event.peak_kw)],
    ["Intervals over", number(event.intervals_over)],
    ["Energy over", kw(event.kwh_over, "kWh")],
  ] : [
    ["Target", kw(event.target_kw)],
    event.state === "scheduled" ? ["Expected", kw(event.expected_kw)] : [open ? "Last interval" : "Mean delivery", kw(measured ? event.delivered_kw : null)],
    ...(event.state === "scheduled" ? [] : [[open ? "Energy so far" : "Energy", kw(event.delivered_kwh, "kWh")]]),
  ];
  pairs.push([open ? "Serving" : "Called", number(open ? event.customers : event.customers_called)]);
  return h("section", { class: `card verdict ${tone}` }, h("div", {}, h("h2", {}, title), h("p", { class: "soft" }, sentence)), figures(pairs));
}

function charts(event, decisions, now, width) {
  const { edges, ...series } = event.intervals, marks = decisions.filter((decision) => decision.number);
  if (edges.length < 2) return [];
  const common = { width, edges, now: event.state === "active" && now };
  const markers = ["marker", "Re-selection"];
  const lead = series.limit_kw
    ? card("Load against the limit, kW", legend([["bar", "Metered"], ["off", "Over"], ["reference", "Limit"], markers]),
      chart({ ...common, label: "Load against the limit", height: 250, bars: true, marks, values: series.portfolio_kw, reference: series.limit_kw,
        isOff: (value, limit) => limit !== null && value > limit }))
    : card("Delivery against the target, kW", legend([["bar", "Delivered"], ["off", "More than 10% off"], ["reference", "Target"], markers]),
      chart({ ...common, label: "Delivery against the target", height: 250, bars: true, marks, values: series.delivered_kw, reference: series.target_kw,
        isOff: (value, target) => target !== null && Math.abs(value - target) > BAND * target }));
  const load = card(`Load of the same ${counted(event.fixed_set, "customer")} throughout, kW`, legend([["line", "Metered"], ["reference", "Baseline"]]),
    chart({ ...common, label: "Metered load against the baseline", height: 170, values: series.set_metered_kw, reference: series.set_baseline_kw }));
  return event.fixed_set ? [lead, load] : [lead];
}

function performers(event) {
  const active = event.state === "active";
  const title = event.failing ? `${counted(event.failing, "customer")} ${active ? "behind" : "fell behind"}` : "Customers";
  if (!event.performers.length) return card("Customers", h("p", { class: "soft" }, "Nobody is under a command for this event."));
  return card(title, table("Customers called", [
    ["Customer", (row) => [customerLink(row)[0], h("small", {}, row.strategy)], "name"],
    ["Asked kW", (row) => number(row.expected_kw), "number"],
    [active ? "Last kW" : "Mean kW", (row) => number(row.delivered_kw), "number"],
    ["State", (row) => pill(VERDICTS[row.verdict], row.verdict)],
  ], event.performers), event.performers.length === ROWS && h("p", { class: "soft" }, `These are the ${number(ROWS)} furthest behind. The settlement has all.`));
}

async function plan(event, now) {
  const version = [now?.slice(0, 16), event.revision, event.operator_revision, event.reason].join();
  const preview = await occasionally(`events/${encodeURIComponent(event.id)}/plan?rows=${ROWS}`, version);
  return card("Who would be called", h("p", { class: "soft" }, `${counted(preview.customers, "customer")}, on what is known now.`), preview.customers > 0 && wouldBeCalled(preview));
}

// Outside an event's own page, an entry says its day and its event.
export function log(title, decisions, whose = (decision) => h("small", {}, [day(decision.time), decision.event].filter(Boolean).join(", "))) {
  const entries = decisions.toReversed().map((decision) => h("li", {},
    h("time", { datetime: decision.time }, clock(decision.time)),
    h("span", { class: decision.number && "mark" }, decision.number), h("span", {}, decision.reason, whose(decision))));
  return card(title, h("ol", { class: "log", "aria-label": title }, entries));
}

export async function eventView(id, now) {
  const event = await api(`events/${id}?rows=${ROWS}`), report = `events/${id}/report`;
  let count = 0;
  const decisions = event.decisions.map((decision) => ({ ...decision, number: decision.kind === "reselected" ? ++count : null }));
  const pageWidth = document.getElementById("page").clientWidth - 32;
  const width = Math.round((window.innerWidth > 860 ? (pageWidth - 16) * 0.6 : pageWidth) - 34);
  const buttons = event.state in { active: 1, scheduled: 1 }
    ? [button("Revise…", () => reviseEvent(event)), button("Cancel event…", () => cancelEvent(event), { class: "danger" })]
    : [button("Settlement page", () => download(report, event.id, "html")), button("CSV", () => download(report, event.id, "csv")),
      !event.final && button("Make final…", () => makeFinal(event))];
  return [
    h("div", { class: "row" },
      h("div", {}, h("h1", {}, event.id, " ", statePill(event.state), " ", event.final && pill("good", "final")), h("p", { class: "soft" }, span(event.start, event.end), event.group && `, group ${event.group}`)),
      h("div", { class: "actions" }, buttons)),
    summary(event),
    event.final && h("p", { class: "soft" }, "The figures above are final. Those below follow the readings and settings as they are now."),
    h("div", { class: "columns" },
      h("div", { class: "stack" }, charts(event, decisions, now, width)),
      h("div", { class: "stack" }, event.state === "scheduled" ? await plan(event, now) : performers(event), log("Decisions", decisions, () => null))),
  ];
}
