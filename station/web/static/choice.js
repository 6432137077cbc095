// A row of radio buttons. An open drop-down list would keep a scanner's keys from the page.

import { byId, element, redraw } from "./dom.js";

export class Choice {
  constructor(id, label) {
    this.node = byId(id);
    this.node.classList.add("choice");
    this.node.setAttribute("role", "radiogroup");
    this.node.setAttribute("aria-label", label);
    this.label = label;
  }

  get #inputs() {
    return [...this.node.querySelectorAll("input")];
  }

  /** The chosen value; undefined if there is nothing to choose. */
  get value() {
    return this.#inputs.find((input) => input.checked)?.value;
  }

  set value(wanted) {
    const inputs = this.#inputs;
    const chosen = inputs.find((input) => input.value === wanted) ?? inputs[0];
    if (chosen) chosen.checked = true;
  }

  /** Offer these [value, text] pairs, keeping the choice if it is still among them. */
  offer(options) {
    const chosen = this.value;
    const radio = (value) => element("input", { type: "radio", name: this.node.id, value });
    redraw(this.node, options, () => [
      options.length > 0 && element("span", { class: "quiet" }, this.label),
      ...options.map(([value, text]) => element("label", {}, radio(value), text)),
    ]);
    this.value = chosen;
    return this;
  }

  step(by) {
    const inputs = this.#inputs;
    const at = inputs.findIndex((input) => input.checked);
    inputs.at((at + by) % inputs.length)?.click();
  }
}

/** How far to age a simulated cell before its test. */
export function ageChoice(id) {
  return new Choice(id, "Simulated age").offer([
    ["", "As it is"],
    ["lli=0.04,lam_n=0.02,resistance_ohm=0.002", "Lightly used"],
    ["lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.006", "Well used"],
    ["lli=0.16,lam_n=0.12,lam_p=0.08,resistance_ohm=0.008", "Near its end"],
    ["lli=0.25,lam_n=0.18,lam_p=0.12,resistance_ohm=0.012", "Worn out"],
  ]);
}
