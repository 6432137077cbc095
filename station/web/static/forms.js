// Sending a form. A refusal is shown in the form, marks its field and keeps what was typed.

import { element, prose } from "./dom.js";
import { telling } from "./server.js";

/** Hand a form's fields to `action`, with `confirmed` if the operator has answered a query. */
export function onSubmit(form, action) {
  const button = form.querySelector("button");
  form.addEventListener("input", () => clearRefusal(form));
  form.addEventListener("reset", () => clearRefusal(form));
  const send = telling(async (confirmed) => {
    clearRefusal(form);
    button.disabled = true; // so that nothing is sent twice
    try {
      await action(Object.fromEntries(new FormData(form)), confirmed);
    } catch (error) {
      if (!form.checkVisibility()) throw error;
      showRefusal(form, error, () => send(true));
    } finally {
      button.disabled = false;
    }
  });
  form.onsubmit = (event) => {
    event.preventDefault();
    send(false);
  };
}

function clearRefusal(form) {
  form.querySelector(".refusal")?.remove();
  for (const input of form.elements) input.ariaInvalid = null;
}

/** An error that asks a question. The button with these words sends the form again, confirmed. */
export const query = (message, words) => Object.assign(new Error(message), { query: true, words });

/** Put these values, by name, in a form's fields. */
export function fill(form, values) {
  for (const [name, value] of Object.entries(values)) if (form.elements[name]) form.elements[name].value = value ?? "";
}

function showRefusal(form, { message, field, query: asks, words = "It is right as typed" }, confirm) {
  const sure = asks && element("button", { type: "button", onclick: confirm }, words);
  const refusal = element("div", { class: "refusal controls", role: "alert" }, element("p", {}, prose(message)), sure);
  form.append(refusal);
  const input = form.elements[field];
  if (input instanceof HTMLInputElement) {
    input.ariaInvalid = "true";
    input.focus();
  }
  refusal.scrollIntoView({ block: "nearest" });
}
