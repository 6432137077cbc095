// A run's live voltage, drawn over its reference's once the measuring has begun.

import { element, shape } from "./dom.js";
import { get } from "./server.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [300, 230, 42, 294, 8, 208];
const MAX_POINTS = 2000;

export class Curve {
  node = element("figure", { class: "chart" });
  seen_s = -1;
  #points = [];
  #reference = [];
  #fetching = false;

  constructor(runId) {
    this.runId = runId;
  }

  update({ measuring, start_s, span_s, reference_id, points }) {
    const fresh = points.filter(([time]) => time > this.seen_s);
    this.seen_s = fresh.at(-1)?.[0] ?? this.seen_s;
    this.#points = [...this.#points, ...fresh].filter(([time]) => time >= start_s);
    if (this.#points.length > MAX_POINTS) this.#points = thinned(this.#points, span_s);
    if (reference_id) this.#fetchReference(reference_id);
    const live = this.#points.map(([time, voltage]) => [time - start_s, voltage]);
    const reference = measuring ? this.#reference.filter(([time]) => time <= span_s + 1) : [];
    this.node.replaceChildren(...draw(live, reference, span_s, measuring));
  }

  async #fetchReference(run_id) {
    if (this.#fetching || this.#reference.length) return;
    this.#fetching = true;
    try {
      this.#reference = await get("curve", { run_id });
    } catch {
      setTimeout(() => (this.#fetching = false), 10_000); // the run does not need it
    }
  }
}

/** No more points than the chart has room for. */
function thinned(points, span_s) {
  const column = ([time]) => Math.floor((time / span_s) * (MAX_POINTS / 2));
  return points.filter((point, n) => n === 0 || column(point) !== column(points[n - 1]));
}

function draw(live, reference, span_s, measuring) {
  const volts = [...live, ...reference].map(([, voltage]) => voltage);
  if (!volts.length) return [];
  const [least, most] = [Math.min(...volts), Math.max(...volts)];
  const step = [0.1, 0.2, 0.5, 1].find((size) => most - least <= 4 * size) ?? 5;
  const [first, last] = [Math.floor(least / step + 0.05), Math.floor(most / step) + 1];
  const x = (time) => LEFT + ((RIGHT - LEFT) * time) / Math.max(span_s, 1);
  const y = (voltage) => BOTTOM - ((BOTTOM - TOP) * (voltage / step - first)) / Math.max(last - first, 1);
  const line = (points, style) => {
    const path = points.map(([time, voltage]) => `${x(time).toFixed(1)},${y(voltage).toFixed(1)}`);
    return shape("polyline", { class: `line ${style}`, points: path.join(" ") });
  };
  const text = (words, left, top, anchor) => shape("text", { x: left, y: top, "text-anchor": anchor }, words);
  const grid = [];
  for (let n = first; n <= last; n++) {
    grid.push(shape("path", { class: "grid", d: `M${LEFT},${y(n * step)}H${RIGHT}` }));
    grid.push(text(`${(n * step).toFixed(1)} V`, LEFT - 5, y(n * step) + 4, "end"));
  }
  const now = live.at(-1);
  const chart = shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Voltage over time" },
    grid,
    text("0", LEFT, HEIGHT - 5, "middle"),
    text(span_s < 120 ? `${Math.round(span_s)} s` : `${Math.round(span_s / 60)} min`, RIGHT, HEIGHT - 5, "end"),
    reference.length > 0 && line(reference, "reference"),
    line(live, "measured"),
    now && shape("circle", { class: "point", cx: x(now[0]), cy: y(now[1]), r: 3.5 }),
  );
  const keys = reference.length
    ? [key("measured", "Now"), key("reference", "Reference")]
    : [key("measured", measuring ? "Now" : "Preparing the cell")];
  return [chart, element("figcaption", {}, keys)];
}

function key(style, words) {
  const sample = shape("path", { class: `line ${style}`, d: "M0,7h26" });
  return element("span", {}, shape("svg", { class: "key", width: 26, height: 14 }, sample), ` ${words}`);
}
