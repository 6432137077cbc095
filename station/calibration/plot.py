"""A picture of a calibration."""

from __future__ import annotations

from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from station.calibration.fit import Calibration


def calibration_png(calibration: Calibration) -> bytes:
    """Each measurement with its fit, and the residuals below."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for fit in calibration.fits:
        label = f"{Path(fit.source).name} ({1e3 * fit.rms_v:.1f} mV RMS)".replace("$", r"\$")
        (line,) = top.plot(fit.charge_ah, fit.measured_v, label=f" {label}")
        top.plot(fit.charge_ah, fit.fitted_v, "k--", linewidth=0.8)
        bottom.plot(fit.charge_ah, 1e3 * (fit.measured_v - fit.fitted_v), color=line.get_color())
    top.set_title(f"{calibration.cell.name}: measured, and the model (dashed)", parse_math=False)
    top.set_ylabel("Voltage / V")
    top.legend()
    bottom.set(xlabel="Charge / Ah", ylabel="Measured - model / mV", ylim=(-60, 60))
    bottom.grid(alpha=0.3)
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
