// A row of radio buttons. An open drop-down list would keep a scanner's keys from the page.

import { byId, element, redraw } from "./dom.js";

export class Choice {
  /** An `optional` choice stays unmade until someone makes it. Another starts at its first option. */
  constructor(id, label, { optional = false, keys = "" } = {}) {
    this.node = byId(id);
    this.node.classList.add("choice");
    this.node.setAttribute("role", "radiogroup");
    this.node.setAttribute("aria-label", label);
    Object.assign(this, { label, optional, keys });
  }

  get #inputs() {
    return [...this.node.querySelectorAll("input")];
  }

  /** The chosen value; undefined if there is none. */
  get value() {
    return this.#inputs.find((input) => input.checked)?.value;
  }

  set value(wanted) {
    const inputs = this.#inputs;
    const chosen = inputs.find((input) => input.value === wanted) ?? (this.optional ? null : inputs[0]);
    for (const input of inputs) input.checked = input === chosen;
  }

  /** Offer these [value, text] pairs, keeping the choice if it is still among them. */
  offer(options) {
    const chosen = this.value;
    const radio = (value) => element("input", { type: "radio", name: this.node.id, value });
    redraw(this.node, options, () => [
      options.length > 0 && element("span", { class: "quiet" }, this.label, this.keys && element("kbd", {}, this.keys)),
      ...options.map(([value, text]) => element("label", {}, radio(value), text)),
    ]);
    this.value = chosen;
    return this;
  }

  step(by) {
    const inputs = this.#inputs;
    const at = inputs.findIndex((input) => input.checked);
    inputs.at(at < 0 ? Math.min(by, 0) : (at + by) % inputs.length)?.click();
  }
}

/** The station then derives a cell's age from its serial. */
export const BY_SERIAL = "by serial";
export const WELL_USED = "lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.006";

/** How far to age a simulated cell. A script takes one age for all of its cells. */
export function ageChoice(id, { bySerial = true } = {}) {
  const ages = [
    ["", "New"],
    [BY_SERIAL, "Used, each differently"],
    ["lli=0.04,lam_n=0.02,resistance_ohm=0.002", "Lightly used"],
    [WELL_USED, "Well used"],
    ["lli=0.16,lam_n=0.12,lam_p=0.08,resistance_ohm=0.008", "Near its end"],
    ["lli=0.25,lam_n=0.18,lam_p=0.12,resistance_ohm=0.012", "Worn out"],
    ["lli=0.04,lam_n=0.02,leak_ma=3", "Leaking"],
    ["leak_ma=500", "Dead by tomorrow"],
  ];
  return new Choice(id, "Simulated age").offer(ages.filter(([age]) => bySerial || age !== BY_SERIAL));
}
