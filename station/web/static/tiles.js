// A tile for each channel: free, running, or showing how its last run came out.

import { Curve } from "./curve.js";
import { byId, element, link, mark, redraw, show, warning } from "./dom.js";
import { stop } from "./server.js";

let tiles = new Map();

class Tile {
  curve = null;

  constructor(channel) {
    this.serial = element("b", { class: "serial" });
    this.kind = element("span", { class: "quiet" });
    const label = `Stop channel ${channel}`;
    const onclick = () => stop(channel);
    this.stop = element("button", { class: "stop", "aria-label": label, onclick }, "■ Stop");
    this.status = element("div", { class: "status" });
    this.plot = element("div");
    this.outcome = element("div", { class: "outcome", "aria-live": "polite" });
    const name = element("h2", {}, element("span", { class: "unseen" }, "Channel "), channel);
    const header = element("header", {}, name, element("div", {}, this.serial, this.kind), this.stop);
    const attributes = { class: "tile", "aria-label": `Channel ${channel}` };
    this.node = element("section", attributes, header, this.status, this.plot, this.outcome);
  }

  update(data) {
    this.data = data;
    this.node.dataset.state = data.state;
    show(this.serial, data.serial || "Free");
    show(this.kind, data.kind);
    this.stop.hidden = !["connecting", "running", "lost"].includes(data.state);
    redraw(this.status, [data.state, data.phase, data.left, data.readings], () => status(data));
    redraw(this.outcome, data.outcome ?? null, () => data.outcome && outcome(data.outcome));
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
  for (const data of all) tiles.get(data.channel).update(data);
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

function status({ state, phase, left, share, readings }) {
  if (state === "done") return [];
  if (state === "free") return element("p", { class: "idle" }, "Ready for a cell");
  if (state === "lost") return element("p", { class: "idle" }, "No contact: its state is unknown");
  return [
    element("p", { class: "spread" }, element("b", {}, phase), element("span", { class: "whole" }, left)),
    element("progress", { "aria-label": "Progress", ...(share !== undefined && { value: share }) }),
    readings && element("p", { class: "spread readings" }, readings.map((text) => element("span", {}, text))),
  ];
}

function outcome(run) {
  const { soh, modes, notes, warnings, next } = run;
  const headline = element(
    "div",
    { class: `headline ${run.tone}` },
    element("div", { class: soh ? "verdict" : "verdict alone" }, mark(run), run.word),
    soh && element("div", { class: "large" }, `${soh.value} %`),
    soh && element("p", {}, "state of health"),
    soh && element("p", { class: "small" }, `95 % interval ${soh.interval} %`),
    soh && element("p", { class: "small" }, `relative to ${run.baseline}`),
  );
  return [
    headline,
    notes.length > 0 && element("p", { class: "note" }, notes.join(" ")),
    next && element("p", { class: "note quiet" }, next),
    modes && element("table", { class: "modes" }, modes.map(mode)),
    ...warnings.map((text) => warning(text)),
    element(
      "p",
      { class: "links" },
      run.run_id && [link("run_id", run.run_id, "Report"), link("serial", run.serial, "History")],
      run.simulated && element("span", { class: "simulated" }, "Simulated"),
    ),
  ];
}

function mode({ label, finding, range, found }) {
  const amount = [element(found ? "b" : "i", {}, finding), element("div", { class: "quiet small" }, range)];
  return element("tr", {}, element("th", { scope: "row" }, label), element("td", {}, amount));
}
