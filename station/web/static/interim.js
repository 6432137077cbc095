// An adaptive test's state of health so far: each estimate's interval, against the limits.

import { element, shape } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [300, 96, 42, 294, 8, 76];
const LEAST_COLUMNS = 5;

export function interim({ estimates, limits }) {
  const { value, interval } = estimates.at(-1);
  return element(
    "div",
    { class: "interim" },
    element("p", { class: "full" }, element("b", {}, `${value.toFixed(1)} %`), ` so far (${interval} %)`),
    element("p", { class: "brief" }, `${interval} %`),
    element("figure", { class: "chart" }, chart(estimates, limits)),
  );
}

function chart(estimates, limits) {
  const least = Math.floor(Math.min(...estimates.map(({ low }) => low)) - 1);
  const most = Math.ceil(Math.max(...estimates.map(({ high }) => high)) + 1);
  const columns = Math.max(estimates.length, LEAST_COLUMNS);
  const x = (n) => LEFT + ((RIGHT - LEFT) * (n + 0.5)) / columns;
  const y = (soh) => BOTTOM - ((BOTTOM - TOP) * (soh - least)) / (most - least);
  const level = (soh, style) => [
    shape("path", { class: style, d: `M${LEFT},${y(soh)}H${RIGHT}` }),
    shape("text", { x: LEFT - 5, y: y(soh) + 4, "text-anchor": "end" }, `${soh} %`),
  ];
  const near = limits.filter((limit) => least <= limit && limit <= most);
  const ends = [least, most].filter((end) => near.every((limit) => Math.abs(y(limit) - y(end)) > 12));
  const labelled = (n) => (estimates.length - 1 - n) % Math.ceil(columns / LEAST_COLUMNS) === 0;
  const marks = ({ low, high, value, when }, n) => [
    shape("path", { class: "whisker", d: `M${x(n)},${y(low)}V${y(high)}` }),
    shape("circle", { class: "point", cx: x(n), cy: y(value), r: 3.5 }),
    labelled(n) && shape("text", { x: x(n), y: HEIGHT - 4, "text-anchor": "middle" }, when),
  ];
  return shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The interval of each estimate so far" },
    ends.flatMap((end) => level(end, "grid")),
    near.flatMap((limit) => level(limit, "limit")),
    estimates.flatMap(marks),
  );
}
