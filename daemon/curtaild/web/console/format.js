// The daemon sends times in the portfolio's zone, so their text is shown as it is, wherever the browser is.

export const clock = (stamp) => stamp.slice(11, 16);
export const day = (stamp) =>
  new Date(`${stamp.slice(0, 10)}T12:00:00Z`).toLocaleDateString("en-GB", { weekday: "short", day: "numeric", month: "short", year: "numeric", timeZone: "UTC" });
export const span = (start, end) =>
  `${day(start)}, ${clock(start)} to ${start.slice(0, 10) === end.slice(0, 10) ? "" : `${day(end)}, `}${clock(end)}`;

export function number(value) {
  if (value === null || value === undefined) return "–";
  return (value || 0).toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 100 ? 1 : 0 });
}
export const kw = (value, unit = "kW") => (value === null || value === undefined ? "–" : `${number(value)} ${unit}`);
export const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function age(minutes) {
  if (minutes < 1) return "just now";
  return minutes < 120 ? `${Math.round(minutes)} min ago` : `${Math.round(minutes / 60)} h ago`;
}

export const named = (row) => row.name || row.customer;
export const answers = (row) => (row.calls_measured ? `${row.calls_answered} of ${row.calls_measured}` : "not known yet");
export const left = (value) => (value === null ? "no limit" : number(value));
