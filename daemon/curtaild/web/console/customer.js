// One customer: its load, what it is good for, and what it has delivered.

import { changeExclusion, dispatchTest } from "./actions.js";
import { api, occasionally } from "./api.js";
import { loadChart } from "./chart.js";
import { button, card, figures, h, pill, table } from "./dom.js";
import { answers, kw, left, named, number, percent, span } from "./format.js";

export const customerLink = (row) =>
  [h("a", { href: `#/customers/${encodeURIComponent(row.customer)}` }, named(row)), row.name && h("small", {}, row.customer)];

function kindOf({ kind, kind_stated: stated, energy_kwh: energy }) {
  if (kind === "unknown") return "";
  return kind + (energy ? `, ${number(energy)} kWh` : "") + (stated ? "" : " (inferred)");
}

export async function customerView(id, status) {
  const row = await api(`customers/${id}`), load = status.now && await occasionally(`load?customer=${id}`, status.now.slice(0, 18));
  const calls = table("Latest calls", [
    ["Event", (call) => h("a", { href: `#/events/${encodeURIComponent(call.event)}` }, call.event)],
    ["When", (call) => span(call.start, call.end)],
    ["Strategy", (call) => call.strategy],
    ["Asked", (call) => kw(call.asked_kw), "number"],
    ["Delivered", (call) => kw(call.delivered_kw), "number"],
  ], row.calls.toReversed());
  return [
    h("div", { class: "row" },
      h("div", {}, h("h1", {}, named(row), " ", row.excluded && pill("bad", "excluded")), row.name && h("p", { class: "soft" }, row.customer)),
      h("div", { class: "actions" }, button("Test…", () => dispatchTest(row)), button(row.excluded ? "Include…" : "Exclude…", () => changeExclusion(row)))),
    h("section", { class: "card" },
      h("p", {}, row.event ? `${row.event}: ${row.why}` : row.why),
      h("p", {}, `Meter ${row.meter.trust}. ${row.meter.why}`),
      figures([["Calls answered", answers(row)], ["Baseline typically off by", percent(row.baseline_rrmse)],
        ["Hours left this year", left(row.hours_left_this_year)], ["Events left this month", left(row.events_left_this_month)]])),
    load && card("Load, kW", loadChart(load, status.now, row.calls, "Called")),
    card("Strategies", table("Strategies", [
      ["Strategy", (own) => [own.strategy, h("small", {}, kindOf(own))]],
      ["Claim", (own) => kw(own.claim_kw), "number"],
      ["Estimate", (own) => `${number(own.estimate_kw)} ± ${kw(own.uncertainty_kw)}`, "number"],
    ], row.strategies)),
    card("Latest calls", row.calls.length ? calls : h("p", { class: "soft" }, "It has not been called yet.")),
  ];
}
