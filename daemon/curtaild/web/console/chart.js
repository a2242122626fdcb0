import { h, svg } from "./dom.js";
import { clock, kw, number } from "./format.js";

const LEFT = 50, RIGHT = 18, BOTTOM = 24;

function ticksFor(low, high) {
  const range = high - low || Math.abs(high) || 1, power = 10 ** Math.floor(Math.log10(range / 4));
  const step = [1, 2, 5, 10].map((size) => size * power).find((size) => size * 5 >= range);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.max(Math.ceil(high / step) - first, 1) + 1 }, (_, n) => (first + n) * step);
}

// `values` against `reference` for the intervals between `edges`, as bars or as a line, with numbered `marks`
// and shaded `bands`.
export function chart({ label, width, height, edges, values, reference, bars, marks = [], bands = [], now, isOff = () => false }) {
  const times = edges.map(Date.parse), top = marks.length ? 28 : 10;
  const known = [...values, ...reference].filter((value) => value !== null);
  const ticks = ticksFor(Math.min(...known, ...(bars || !known.length ? [0] : [])), Math.max(...known, 0));
  const x = (time) => LEFT + ((width - LEFT - RIGHT) * (time - times[0])) / (times.at(-1) - times[0] || 1);
  const y = (value) => top + ((height - top - BOTTOM) * (ticks.at(-1) - value)) / (ticks.at(-1) - ticks[0]);
  const steps = (series) => series
    .map((value, n) => (value === null ? "" : `${n && series[n - 1] !== null ? "L" : "M"}${x(times[n])} ${y(value)}H${x(times[n + 1])}`))
    .join("");
  const within = (stamp) => Date.parse(stamp) >= times[0] && Date.parse(stamp) <= times.at(-1);
  const every = 2 ** Math.max(0, Math.ceil(Math.log2((values.length * 70) / (width - LEFT))));
  const offset = Math.max(edges.findIndex((edge) => edge.slice(14, 16) === "00"), 0) % every;
  const gap = (width - LEFT) / values.length > 12 ? 2 : 0;

  const drawn = bars
    ? values.map((value, n) => value !== null && svg("rect", {
      class: isOff(value, reference[n]) ? "bar off" : "bar", rx: gap,
      x: x(times[n]) + gap, width: x(times[n + 1]) - x(times[n]) - 2 * gap, y: y(Math.max(value, 0)), height: Math.abs(y(value) - y(0)),
    }, svg("title", {}, `${clock(edges[n])}: ${kw(value)} against ${kw(reference[n])}`)))
    : svg("path", { class: "line", d: steps(values) });

  const inside = (stamp) => x(Math.min(Math.max(Date.parse(stamp), times[0]), times.at(-1)));
  const shaded = bands.filter((band) => inside(band.end) > inside(band.start)).map((band) => svg("rect", {
    class: "band", x: inside(band.start), width: inside(band.end) - inside(band.start), y: top, height: height - top - BOTTOM,
  }, svg("title", {}, `${band.event}: ${clock(band.start)} to ${clock(band.end)}`)));

  // A mark that would cover the one before it keeps its line and its reason, and drops its number.
  let taken = -Infinity;
  const markers = marks.filter((mark) => within(mark.time)).map((mark) => {
    const at = x(Date.parse(mark.time)), room = at - taken >= 17;
    if (room) taken = at;
    return svg("g", { class: "marker" }, svg("title", {}, `${clock(mark.time)}: ${mark.reason}`),
      svg("line", { x1: at, x2: at, y1: 20, y2: height - BOTTOM }),
      room && [svg("circle", { cx: at, cy: 11, r: 9 }), svg("text", { x: at, y: 14.5, "text-anchor": "middle" }, mark.number)]);
  });

  return svg("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    shaded, ticks.map((tick) => [
      svg("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(tick), y2: y(tick) }),
      svg("text", { x: LEFT - 8, y: y(tick) + 4, "text-anchor": "end" }, number(tick)),
    ]),
    edges.map((edge, n) => n % every === offset && svg("text", { x: x(times[n]), y: height - 6, "text-anchor": "middle" }, clock(edge))),
    drawn, svg("path", { class: "reference", d: steps(reference) }), markers,
    now && within(now) && svg("line", { class: "now", x1: x(Date.parse(now)), x2: x(Date.parse(now)), y1: top, y2: height - BOTTOM }));
}

export const legend = (entries) => h("div", { class: "legend" }, entries.map(([style, text]) => h("span", { class: style }, text)));

export const cardWidth = () => document.getElementById("page").clientWidth - 66;

// What `GET /api/load` gives. The bands are events, or one customer's calls.
export function loadChart(load, now, bands, bandsAre) {
  if ([...load.metered_kw, ...load.baseline_kw].every((value) => value === null)) return h("p", { class: "soft" }, "There is no reading yet.");
  return [
    legend([["line", "Metered"], ["reference", "Baseline, before the day's adjustment"], ["band", bandsAre]]),
    chart({ label: "Load against the baseline", width: cardWidth(), height: 220, now, bands, edges: load.edges, values: load.metered_kw, reference: load.baseline_kw }),
  ];
}
