// Everything that changes something is confirmed in a dialog first.

import { ROWS, api, refresh, request, setToken } from "./api.js";
import { button, h, table } from "./dom.js";
import { counted, kw, named, number, span } from "./format.js";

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
      const refusal = failure.status === 401 ? "Enter your token, from the daemon's [http] settings." : failure.message;
      error.textContent = failure.status ? refusal : "The daemon did not answer. Check whether this took effect before trying again.";
      if (failure.status === 401 || failure.message.includes("viewer")) [tokenField.hidden = false, tokenField.querySelector("input").focus()];
    }
    busy = false;
  };
  document.body.append(dialog);
  dialog.showModal();
  return { form, buttons };
}

const text = (words) => h("p", {}, words);
const tell = (failure) => ask("That did not work", text(failure.message), []);

export const wouldBeCalled = (preview) => [
  table("Who would be called", [
    ["Customer", (row) => [named(row), row.name && h("small", {}, row.customer)]], ["Strategy", (row) => row.strategy], ["If it answers", (row) => kw(row.expected_kw), "number"],
  ], preview.selected),
  preview.customers > preview.selected.length && h("p", { class: "soft" }, `These are the largest ${number(preview.selected.length)} of ${number(preview.customers)}.`),
];

function previewOf(preview) {
  const goal = "limit_kw" in preview.trigger ? `Holding the limit needs ${kw(preview.target_kw)} less` : `${kw(preview.target_kw)} less`;
  return [
    h("p", {}, h("strong", {}, `${goal} on ${span(preview.start, preview.end)}.`), ` On what is known now, this calls ${counted(preview.customers, "customer")}.`),
    preview.shortfall_kw > 0 && h("p", { class: "error" }, `Short by ${kw(preview.shortfall_kw)}: ${preview.reason}.`),
    preview.mode !== "running" && h("p", { class: "error" }, "Dispatch is paused, so nobody is called until it is resumed."),
    preview.customers > 0 && wouldBeCalled(preview),
  ].flat().filter(Boolean);
}

// `formOf` makes what `POST /api/preview` takes from the fields' values.
function previewAndSend(title, fields, confirmation, formOf) {
  const result = h("div", { class: "stack", "aria-live": "polite" });
  let trigger = null;
  const { form, buttons: [submit] } = ask(title, [h("div", { class: "fields" }, fields), result], [["Preview", async (values) => {
    if (trigger) {
      await api("events", trigger);
      location.hash = `#/events/${encodeURIComponent(trigger.id)}`;
      return false;
    }
    const preview = await api(`preview?rows=${ROWS}`, formOf(values));
    result.replaceChildren(...previewOf(preview));
    [trigger, submit.textContent] = [preview.trigger, confirmation];
    return true;
  }, "primary"]]);
  form.oninput = ({ target }) => {
    if (target.name === "token") return;
    result.replaceChildren();
    [trigger, submit.textContent] = [null, "Preview"];
  };
}

const choice = (label, name, options, chosen) =>
  h("label", {}, label, h("select", { name }, options.map(([value, words]) => h("option", { value, selected: value === chosen }, words))));
const GOALS = [["kw", "Reduce the load by"], ["limit_kw", "Hold the load under"]];
const when = (length) => [field("Start", "at", { value: "now" }, "Such as now, 14:00 or in 30m"), field("Length", "for", { value: length }, "Such as 2h or 90m")];

export const dispatchEvent = () => previewAndSend("Dispatch an event",
  [choice("Goal", "kind", GOALS), field("kW", "amount", { required: true, autofocus: true }, "Such as 500 or 1.5MW"), when("2h"), field("Group", "group", {}, "Optional")],
  "Confirm dispatch", ({ kind, amount, ...rest }) => ({ ...rest, [kind]: amount }));

export const dispatchTest = (row) => previewAndSend(`Test ${named(row)}`,
  [choice("Strategy", "strategy", [["", "Its deepest"], ...row.strategies.map((own) => [own.strategy, own.strategy])]), when("1h")],
  "Confirm test", (values) => ({ ...values, customers: [row.customer] }));

// A field that is left as it is sends nothing, so the event keeps its exact value.
export function reviseEvent(event) {
  const kind = "limit_kw" in event ? "limit_kw" : "kw", local = (stamp) => stamp.slice(0, 16).replace("T", " ");
  const present = { amount: String(event.asked.kw ?? ""), at: local(event.asked.begins), until: local(event.end) };
  previewAndSend(`Revise ${event.id}`, [
    choice("Goal", "kind", GOALS, kind),
    field("kW", "amount", { value: present.amount, autofocus: true }, event.asked.kw === null ? "It is no single figure now. Leave empty to keep it" : "Such as 500 or 1.5MW"),
    field("Start", "at", { value: present.at }), field("End", "until", { value: present.until }),
  ], "Confirm revision", (values) => {
    const changed = (name) => (values[name] === present[name] ? "" : values[name]);
    return { id: event.id, at: changed("at"), until: changed("until"), [values.kind]: values.kind === kind ? changed("amount") : values.amount };
  });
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

export function changeExclusion(row) {
  const [verb, words] = row.excluded ? ["Include", "It can be called again."] : ["Exclude", "It is released at once, and left out of every event until it is included again."];
  const change = () => api(`customers/${encodeURIComponent(row.customer)}/exclusion`, { excluded: !row.excluded });
  ask(`${verb} ${named(row)}?`, text(words), [[verb, change, "primary"]]);
}

export const makeFinal = (event) => ask(`Make the settlement of ${event.id} final?`,
  text(`It stands at ${kw(event.delivered_kwh, "kWh")}${event.silent_meters ? `, with readings missing from ${counted(event.silent_meters, "meter")}` : ""}. Late readings and changed settings will then only show as a difference. This cannot be undone.`),
  [["Make it final", () => api(`events/${encodeURIComponent(event.id)}/final`, {}), "primary"]]);

export async function download(path, name, format) {
  const response = await request(`${path}?format=${format}`).catch((failure) => void tell(failure));
  if (!response) return;
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: `${name}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
