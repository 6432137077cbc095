"""A picture of a design."""

from __future__ import annotations

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from station.design.constraints import Constraints

POINTS = 600


def design_plot(title: str, constraints: Constraints, c_rates: tuple[float, ...]) -> bytes:
    """A PNG of the current, the charge and the model's voltage, with the voltage limits."""
    cell = constraints.cell
    period_s = constraints.step_s * constraints.steps / POINTS
    time_s, current_a, (new_v, worn_v) = constraints.voltages(np.array(c_rates), period_s)
    charge_ah = np.cumsum(np.diff(time_s, prepend=0) * current_a) / 3600
    figure = Figure(figsize=(8, 7), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True, fontsize=11)
    current, charge, volts = figure.subplots(3, sharex=True, height_ratios=(2, 2, 3))
    current.step(time_s, current_a, where="pre")
    current.set(ylabel="Current / A")
    charge.plot(time_s, 100 * charge_ah / cell.nominal_capacity_ah)
    charge.set(ylabel="Charge / % of nominal")
    volts.plot(time_s, new_v, label="New cell (model)")
    volts.plot(time_s, worn_v, "--", label="Worn cell (model)")
    limits_v = [cell.limits.min_voltage_v, cell.limits.max_voltage_v]
    volts.hlines(limits_v, 0, time_s[-1], colors="0.3", linestyles=":", label="Limits")
    volts.set(xlabel="Time / s", ylabel="Voltage / V")
    volts.legend(loc="lower right")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    image = BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
