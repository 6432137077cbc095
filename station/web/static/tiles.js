// A tile for each channel: free, running, or showing how its last run came out.

import { Curve } from "./curve.js";
import { byId, element, link, mark, paragraph, redraw, remembered, show, warning } from "./dom.js";
import { interim } from "./interim.js";
import { offerFor } from "./offer.js";
import { button, get, post, stop } from "./server.js";

const narrow = matchMedia("(max-width: 760px)");
const isCompact = remembered("compact", () => tiles.size > (narrow.matches ? 1 : 8), layOut);
let tiles = new Map();
let opened = null;

class Tile {
  curve = null;

  constructor(channel) {
    this.serial = element("b", { class: "serial" });
    this.kind = element("span", { class: "kind quiet" });
    const label = `Stop channel ${channel}`;
    this.stop = element("button", { class: "stop", "aria-label": label, onclick: () => stop(channel) }, "■ Stop");
    this.status = element("div", { class: "status" });
    this.interim = element("div");
    this.plot = element("div", { class: "plot" });
    this.about = element("p", { class: "full quiet small" });
    this.outcome = element("div", { class: "outcome", "aria-live": "polite" });
    this.opener = element("button", {}, element("span", { class: "unseen" }, "Channel "), channel);
    const names = element("div", {}, this.serial, this.kind);
    const header = element("header", {}, element("h2", {}, this.opener), names, this.stop);
    const onclick = ({ target }) => {
      if (!isCompact() || target.closest("a, .stop, summary") || !getSelection().isCollapsed) return;
      openTile(opened === channel ? null : channel);
    };
    const attributes = { class: "tile", "aria-label": `Channel ${channel}`, onclick };
    this.node = element("section", attributes, header, this.status, this.interim, this.plot, this.about, this.outcome);
  }

  /** `shared` are the warnings that stand above the tiles. */
  update(data, shared = []) {
    this.data = data;
    this.node.dataset.state = data.state;
    show(this.serial, data.serial || "Free");
    show(this.kind, data.kind && [data.kind, data.earlier].filter(Boolean).join(", "));
    show(this.about, data.about);
    this.stop.hidden = !["waiting", "connecting", "running", "lost"].includes(data.state);
    this.stop.disabled = Boolean(data.stopping);
    redraw(this.status, [data.state, data.phase, data.left, data.readings, data.warnings], () => status(data));
    redraw(this.interim, data.interim ?? null, () => data.interim && interim(data.interim));
    redraw(this.outcome, [data.outcome, shared], () => data.outcome && outcome(data.outcome, shared));
    if (!data.curve) this.curve = null;
    else if (this.curve?.runId !== data.run_id) this.curve = new Curve(data.run_id);
    this.curve?.update(data.curve);
    this.plot.replaceChildren(this.curve?.node ?? "");
  }
}

export function showTiles(all) {
  const names = all.map((data) => data.channel);
  redraw(byId("tiles"), names, () => {
    tiles = new Map(names.map((name) => [name, new Tile(name)]));
    return [...tiles.values()].map((tile) => tile.node);
  });
  const shared = showSharedWarnings(all);
  for (const data of all) tiles.get(data.channel).update(data, shared);
  layOut();
}

const pressing = (run) => run?.findings.filter((each) => !each.routine) ?? [];
/** Findings of one code say the same, but for their figures. An old sentence may have no code of its own. */
const topic = ({ code, text }) => (code === "other" ? text : code);

/** A warning on every tile is soon skipped, so one that tiles share is shown once. */
function showSharedWarnings(all) {
  const groups = new Map();
  for (const { channel, outcome: run } of all) {
    for (const [key, alike] of Map.groupBy(pressing(run), topic)) {
      groups.set(key, { ...groups.get(key), [channel]: alike.map(({ text }) => text).join(" ") });
    }
  }
  const shared = [...groups].filter(([, texts]) => Object.keys(texts).length > 1);
  const filled = all.filter((data) => data.serial).length;
  const once = ([, texts], n) => {
    const [names, [text, ...others]] = [Object.keys(texts), Object.values(texts)];
    const whose = names.length === filled ? "every cell" : `channels ${names.join(", ")}`;
    const varies = others.some((each) => each !== text) ? ` That is how it reads for channel ${names[0]}. The others' reports have their own.` : "";
    return warning(text + varies, ` ${n + 1}, ${whose}`);
  };
  redraw(byId("shared-warnings"), [shared, filled], () => shared.map(once));
  return shared.map(([key]) => key);
}

/** Show one tile of the compact view whole, or with null none. */
export function openTile(channel) {
  opened = channel;
  layOut();
}

function layOut() {
  const compact = isCompact();
  byId("tiles").classList.toggle("compact", compact);
  for (const [name, { node, opener }] of tiles) {
    node.classList.toggle("open", name === opened);
    opener.disabled = !compact;
    opener.ariaExpanded = compact ? name === opened : null;
  }
}

/** Take every live figure down. What had finished stays true. */
export function loseTiles() {
  for (const tile of tiles.values()) {
    const { state, channel, serial, kind } = tile.data;
    if (state !== "done") tile.update({ channel, serial: serial || "Unknown", kind, state: "lost" });
  }
}

/** The query that asks only for the samples that are not drawn yet. */
export function samplesSeen() {
  const curves = [...tiles.values()].map((tile) => tile.curve).filter(Boolean);
  return curves.flatMap((curve) => [["run", curve.runId], ["seen_s", curve.seen_s]]);
}

/** Point out the channel that the operator is being asked about. */
export function pointAt(channel) {
  for (const [name, tile] of tiles) tile.node.classList.toggle("wanted", name === channel);
}

function status({ state, phase, left, share, readings, warnings = [] }) {
  if (state === "done") return [];
  if (state === "free") return element("p", { class: "idle" }, "Ready for a cell");
  if (state === "held") return element("p", { class: "idle" }, "In its holder, with no result");
  if (state === "lost") return element("p", { class: "idle" }, "No contact: its state is unknown");
  return [
    element("p", { class: "spread doing" }, element("b", {}, phase, warnings.length > 0 && flag()), element("span", { class: "whole" }, left)),
    element("progress", { "aria-label": "Progress", ...(share !== undefined && { value: share }) }),
    readings && element("p", { class: "spread readings" }, readings.map((text) => element("span", {}, text))),
    element("div", { class: "full" }, warnings.map((text) => warning(text))),
  ];
}

function outcome(run, shared) {
  const { figure, modes, notes, findings, next } = run;
  const own = pressing(run).filter((each) => !shared.includes(topic(each)));
  const numbers = [...new Set(pressing(run).map((each) => shared.indexOf(topic(each)) + 1))].filter(Boolean).sort((a, b) => a - b);
  const routine = findings.filter((each) => each.routine).map(({ text }) => text);
  const headline = element(
    "div",
    { class: `headline ${run.tone}`, "data-rank": run.rank ?? "" },
    element("div", { class: figure ? "verdict" : "verdict alone" }, mark(run), run.word),
    figure && element("div", { class: "large" }, figure.value),
    figure?.captions.map((text, n) => paragraph(text, n ? "full small" : "full")),
    element("p", { class: "brief" }, run.brief, own.length > 0 && flag()),
  );
  const links = element(
    "p",
    { class: "links" },
    run.run_id && [link("run_id", run.run_id, "Report"), link("serial", run.serial, "History")],
    run.simulated && element("span", { class: "simulated" }, "Simulated"),
  );
  const details = element(
    "div",
    { class: "full outcome" },
    run.facts.length > 0 && paragraph(run.facts.join(" "), "note"),
    run.measured && resistance(run),
    notes.length > 0 && paragraph(notes.join(" "), "note"),
    next && paragraph(next, "note quiet"),
    run.remedy && element("p", {}, remedy(run)),
    modes?.length > 0 && element("table", { class: "modes" }, modes.map(mode)),
    own.map(({ text }) => warning(text)),
    numbers.length > 0 && paragraph(`See warning ${numbers.join(" and ")} above.`, "warning small"),
    routine.length > 0 && element("details", { class: "quiet small" }, element("summary", {}, "How it was made"), paragraph(routine.join(" "))),
    links,
  );
  return [headline, details];
}

/** A measured cell's resistance is read off its trace, so only the archive's list has it. */
function resistance({ serial, run_id }) {
  const node = paragraph("", "note");
  const found = ({ cells }) => cells.find((cell) => cell.run_id === run_id)?.resistance;
  get("cells", { text: serial, sort: "serial" }).then(found, () => "").then((ohm) => show(node, ohm && `Resistance ${ohm} mΩ.`));
  return node;
}

const flag = () => element("span", { class: "flag", role: "img", "aria-label": "It has a warning" }, "⚠");

function remedy({ remedy: name, run_id, serial }) {
  const [label, action] = {
    accept: ["It is new: accept it", () => post("accept", { run_id })],
    estimate: ["Estimate again", () => post("estimate", { run_id })],
    measure: ["Measure its capacity", () => offerFor(serial, "capacity")],
  }[name];
  return button(label, action);
}

function mode({ label, finding, range, found }) {
  const amount = [element(found ? "b" : "i", {}, finding), element("div", { class: "quiet small" }, range)];
  return element("tr", {}, element("th", { scope: "row" }, label), element("td", {}, amount));
}
