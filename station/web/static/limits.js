// The limits beside state of health, which the forms for a tray and for grading again share.

import { element } from "./dom.js";

const COLUMNS = {
  capacity_ah: "Least capacity, Ah",
  resistance_ohm: "Most resistance, mΩ",
  self_discharge_mv_per_day: "Most self-discharge, mV a day",
  temperature_rise_k: "Most temperature rise, K",
};

function row(bin) {
  const input = ([name, label]) =>
    element("input", { name: `${bin}.${name}`, "aria-label": `${label}, in ${bin || "every bin"}`, inputmode: "decimal", autocomplete: "off" });
  return element("tr", {}, element("th", {}, bin ? `In ${bin}` : "Every cell"), Object.entries(COLUMNS).map((each) => element("td", {}, input(each))));
}

for (const details of document.querySelectorAll(".more-limits")) {
  const head = element("tr", {}, ["", ...Object.values(COLUMNS)].map((text) => element("th", {}, text)));
  details.append(element("summary", {}, "More limits"), element("table", {}, head, ["", "A", "B", "C"].map(row)));
}

/** The limits among a form's fields, as the station takes them. */
export function limitsOf(fields) {
  const given = (pattern) => Object.fromEntries(Object.entries(fields).filter(([name, text]) => pattern.test(name) && text.trim()));
  return { bins: given(/^[ABC]$/), more: given(/\./) };
}
