// Building the page. Text only ever becomes a text node.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

export function element(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function shape(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const CONTROLS = new Map([
  ["station reference", "Reference of a new cell"],
  ["station withdraw", "Withdraw this run"],
  ["station reestimate --missing", "Estimate again"],
  ["station report", "Session report"],
]);

/** The station's sentences as nodes. A command in backticks becomes the page's control for it, or code. */
export function prose(text) {
  const command = (name) => (CONTROLS.has(name) ? `“${CONTROLS.get(name)}”` : element("code", {}, name));
  return text.split(/`([^`]+)`/).map((part, n) => (n % 2 ? command(part) : part));
}

export const paragraph = (text, style = "") => element("p", { class: style }, prose(text));

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/** Set a node's text, and hide it if there is none. Screen readers hear only real changes. */
export function show(node, text) {
  if (node.textContent !== (text || "")) node.textContent = text || "";
  node.hidden = !text;
}

const drawn = new WeakMap();

/** Rebuild a node only when its data has changed, so that focus and selections survive. */
export function redraw(node, data, build) {
  const key = JSON.stringify(data);
  if (drawn.get(node) === key) return;
  drawn.set(node, key);
  node.replaceChildren(...[build()].flat().filter(Boolean));
}

export const mark = (outcome) => element("span", { "aria-hidden": "true" }, `${outcome.mark} `);

export const badge = (outcome) => element("span", { class: `badge ${outcome.tone}` }, mark(outcome), outcome.word);

export function warning(text, suffix = "") {
  return element("p", { class: "warning small" }, element("b", {}, `Warning${suffix}. `), prose(text));
}

export function link(kind, target, text) {
  return element("a", { href: `#${kind}=${encodeURIComponent(target)}` }, text);
}

/** Tell the operator why something did not happen. It stays until their next action. */
export function notice(text) {
  redraw(byId("notice"), text, () => prose(text));
  byId("notice").hidden = !text;
}

/** A button that is on or off, as this browser last left it. `fallback` says which until then. */
export function remembered(id, fallback, changed) {
  const button = byId(id);
  const isOn = () => JSON.parse(localStorage.getItem(id)) ?? fallback();
  button.onclick = () => {
    localStorage.setItem(id, !isOn());
    changed();
  };
  return () => {
    button.ariaPressed = isOn();
    return isOn();
  };
}
