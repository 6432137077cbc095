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

export function warning(text, number = "") {
  return element("p", { class: "warning small" }, element("b", {}, `Warning${number}. `), text);
}

export function link(kind, target, text) {
  return element("a", { href: `#${kind}=${encodeURIComponent(target)}` }, text);
}

/** Tell the operator why something did not happen. It stays until their next action. */
export const notice = (text) => show(byId("notice"), text);
