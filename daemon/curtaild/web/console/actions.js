// Everything that changes something is confirmed in a dialog first.

import { api, refresh, request, setToken } from "./api.js";
import { button, figures, h, table } from "./dom.js";
import { clock, counted, day, kw, number, percent, span } from "./format.js";

export const field = (label, name, attributes = {}, hint = "") =>
  h("label", {}, label, h("input", { name, autocomplete: "off", ...attributes }), hint && h("small", {}, hint));

// A choice is [label, what it does with the form's values, class]. One that returns true keeps the dialog open.
function ask(title, body, choices) {
  const error = h("p", { class: "error", role: "alert" }), tokenField = field("Token", "token", { type: "password" });
  tokenField.hidden = true;
  const buttons = choices.map(([label, , style]) => h("button", { class: style }, label));
  const form = h("form", { class: "stack" }, h("h2", { id: "dialog-title" }, title), body, tokenField, error,
    h("div", { class: "actions" }, button("Close", () => dialog.close()), buttons));
  const dialog = h("dialog", { "aria-labelledby": "dialog-title", onclose: () => dialog.remove() }, form);
  let busy = false;
  form.onsubmit = async (submission) => {
    submission.preventDefault();
    if (busy) return;
    const { token, ...values } = Object.fromEntries(new FormData(form));
    if (token) setToken(token.trim());
    [busy, error.textContent] = [true, ""];
    try {
      const stays = await choices[Math.max(buttons.indexOf(submission.submitter), 0)][1](values);
      tokenField.hidden = true;
      if (stays === true) buttons[0].focus();
      else dialog.close();
      refresh();
    } catch (failure) {
      const refusal = failure.status === 401 ? "Enter the token from the daemon's [http] settings." : failure.message;
      error.textContent = failure.status ? refusal : "The daemon did not answer. Check whether this took effect before trying again.";
      if (failure.status === 401) [tokenField.hidden = false, tokenField.querySelector("input").focus()];
    }
    busy = false;
  };
  document.body.append(dialog);
  dialog.showModal();
  return { form, buttons };
}

const text = (words) => h("p", {}, words);
const tell = (failure) => ask("That did not work", text(failure.message), []);

function previewOf(preview) {
  const columns = [["Customer", (row) => row.customer], ["Strategy", (row) => row.strategy], ["Expected", (row) => kw(row.expected_kw), "number"]];
  const goal = "limit_kw" in preview.trigger ? `Holding the limit needs ${kw(preview.target_kw)} less` : `${kw(preview.target_kw)} less`;
  return [
    h("p", {}, h("strong", {}, `${goal} on ${span(preview.start, preview.end)}.`), ` On what is known now, this calls ${counted(preview.customers, "customer")}.`),
    preview.shortfall_kw > 0 && h("p", { class: "error" }, `Short by ${kw(preview.shortfall_kw)}: ${preview.reason}.`),
    preview.mode !== "running" && h("p", { class: "error" }, "Dispatch is paused, so nobody is called until it is resumed."),
    preview.customers > 0 && table("Who would be called", columns, preview.selected, true),
  ].filter(Boolean);
}

export function dispatchEvent(event) {
  const kept = event && "Leave empty to keep it", result = h("div", { class: "stack", "aria-live": "polite" });
  const kinds = [["kw", "Reduce the load by"], ["limit_kw", "Hold the load under"]];
  const fields = h("div", { class: "fields" },
    h("label", {}, "Goal", h("select", { name: "kind" }, kinds.map(([value, words]) => h("option", { value, selected: value === "limit_kw" && !!event && value in event }, words)))),
    field("kW", "amount", { required: !event, autofocus: true }, kept || "Such as 500 or 1.5MW"),
    field("Start", "at", { value: !event && "now" }, kept || "Such as now, 14:00 or in 30m"),
    field("Length", "for", { value: !event && "2h" }, kept || "Such as 2h or 90m"),
    !event && field("Group", "group", {}, "Optional"));
  let trigger = null;
  const { form, buttons: [submit] } = ask(event ? `Revise ${event.id}` : "Dispatch an event", [fields, result], [["Preview", async ({ kind, amount, ...rest }) => {
    if (trigger) {
      await api("events", trigger);
      location.hash = `#/events/${encodeURIComponent(trigger.id)}`;
      return false;
    }
    const preview = await api("preview", { ...rest, [kind]: amount, id: event?.id });
    result.replaceChildren(...previewOf(preview));
    [trigger, submit.textContent] = [preview.trigger, event ? "Confirm revision" : "Confirm dispatch"];
    return true;
  }, "primary"]]);
  form.oninput = ({ target }) => {
    if (target.name === "token") return;
    result.replaceChildren();
    [trigger, submit.textContent] = [null, "Preview"];
  };
}

export const cancelEvent = (event) => ask(`Cancel ${event.id}?`, text("Its customers are released at once. A cancelled event cannot be started again."),
  [["Cancel the event", () => api("events", { id: event.id, cancelled: true }), "danger"]]);

export function changeMode(mode) {
  const set = (next) => () => api("mode", { mode: next });
  const release = ["Release everyone", set("released"), "danger"];
  if (mode === "running") {
    const words = "While paused, nobody new is called and nothing is re-selected. Commands in force stay, unless you release everyone.";
    return ask("Pause dispatch?", text(words), [["Pause", set("paused"), "primary"], release]);
  }
  return ask("Resume dispatch?", text("Running events select their customers again."), [["Resume", set("running"), "primary"], ...(mode === "paused" ? [release] : [])]);
}

function kindOf({ kind, kind_stated: stated, energy_kwh: energy }) {
  if (kind === "unknown") return "";
  return kind + (energy ? `, ${number(energy)} kWh` : "") + (stated ? "" : " (inferred)");
}

export async function showCustomer(id) {
  const path = `customers/${encodeURIComponent(id)}`, row = await api(path).catch((failure) => void tell(failure));
  if (!row) return;
  const left = (value) => (value === null ? "no limit" : number(value));
  const body = [
    row.name && h("p", { class: "soft" }, row.name),
    text(row.event ? `${row.event}: ${row.why}` : row.why),
    text(`Meter ${row.meter.trust}. ${row.meter.why}`),
    figures([["Answers", percent(row.reliability)], ["Baseline error", percent(row.baseline_rrmse)], ["Hours left", left(row.hours_left_this_year)], ["Events left", left(row.events_left_this_month)]]),
    table("Strategies", [["Strategy", (own) => [own.strategy, h("small", {}, kindOf(own))]], ["Claim", (own) => kw(own.claim_kw), "number"],
      ["Estimate", (own) => `${number(own.estimate_kw)} ± ${kw(own.uncertainty_kw)}`, "number"]], row.strategies),
    row.calls.length > 0 && table("Latest calls", [["Event", (call) => call.event], ["Strategy", (call) => call.strategy],
      ["When", (call) => `${day(call.start)}, ${clock(call.start)} to ${clock(call.end)}`]], row.calls.toReversed(), true),
  ];
  const [verb, words] = row.excluded ? ["Include", "It can be called again."] : ["Exclude", "It is released at once, and left out of every event until it is included again."];
  const confirm = () => ask(`${verb} ${id}?`, text(words), [[verb, () => api(`${path}/exclusion`, { excluded: !row.excluded }), "primary"]]);
  ask(id, body, [[`${verb}…`, () => void setTimeout(confirm)]]);
}

export async function download(id, format) {
  const response = await request(`events/${encodeURIComponent(id)}/report?format=${format}`).catch((failure) => void tell(failure));
  if (!response) return;
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: `${id}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
