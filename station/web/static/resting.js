// Cells that need no current: those that wait for a voltage reading, and those rejected by sight.

import { byId, count, element, redraw } from "./dom.js";
import { onSubmit } from "./forms.js";
import { offerFor } from "./offer.js";
import { button, get, post } from "./server.js";

/** List the pending cells. Each that is due is a button that offers its reading. */
export async function showPending() {
  const cells = await get("pending");
  const group = (days) => {
    const serials = cells.filter((each) => each.days === days).map((each) => each.serial);
    const shown = days ? serials.join(", ") : serials.map((serial) => button(serial, () => offerFor(serial, "voltage")));
    return element("p", { class: "controls" }, element("b", {}, days ? `In ${count(days, "day")}:` : "Due now:"), shown);
  };
  const waits = [...new Set(cells.map((each) => each.days))];
  redraw(byId("pending"), cells, () => cells.length > 0 && [element("h3", {}, "Waiting for a voltage reading"), ...waits.map(group)]);
}

function offer(id, action) {
  onSubmit(byId(id), async (fields) => {
    const said = await action(fields);
    byId(id).reset();
    await showPending();
    byId(id).querySelector("[role=status]").textContent = said;
  });
}

offer("reject", async (fields) => `${(await post("reject", fields)).serial} is rejected. Withdraw its inspection to undo that.`);
offer("pass-days", async ({ days }) => {
  await post("pass-days", { days });
  return `Days that have passed: ${days}.`;
});
