// Labels: for new cells from the tray's view, and for a lot or a cell from its report.

import { onSubmit } from "./forms.js";
import { save } from "./server.js";

/** Make a form download labels. `about` gives the lot or the cell, if its fields do not say. */
export function offerLabels(form, about = () => ({})) {
  onSubmit(form, async (fields) => {
    const given = Object.entries({ ...about(), ...fields }).filter(([, value]) => value);
    await save("labels", Object.fromEntries(given));
    form.querySelector("[role=status]").textContent = "Open the saved labels.html, and print it at 100 %.";
  });
}
