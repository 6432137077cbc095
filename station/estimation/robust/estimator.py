"""The default estimator: the curve fit and the dynamic fit, each weighted by how well it does."""

from __future__ import annotations

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import blended, scaled_quantity, width
from station.estimation.resistance import pulse_resistance_ohm
from station.estimation.robust.ageing_priors import AgeingPriors
from station.estimation.robust.checks import Evidence, cautions, doubts
from station.estimation.robust.curve import ReferenceCurve
from station.estimation.robust.curve_fit import fit_test
from station.estimation.robust.dynamic_fit import fit_dynamics
from station.estimation.robust.priors import Circumstances
from station.model import CellType
from station.results.result import Result

UNEXPLAINED_V = 0.005  # a dynamic fit that leaves this much unexplained gets half the weight
# The curve fit presumes usual ageing. From a short test it counts as no surer than this interval.
PRESUMING_WIDTH = 20.0
UNDETERMINED = 0.5  # of the width that an interval had before the data were seen
NEED_LITHIUM = ("soh_percent", "capacity_ah", "lli_percent", "beta_p_0")


def estimate_robust(
    cell: CellType,
    reference: Excitation,
    test: Excitation,
    circumstances: Circumstances,
    priors: AgeingPriors,
) -> Result:
    """A test against one reference."""
    curve = ReferenceCurve(cell, reference)
    broad = fit_test(curve, reference, test, priors, circumstances)
    fine = fit_dynamics(cell, reference, test, circumstances)
    by_curve = broad.quantities()
    curved, modelled = by_curve["soh_percent"], fine.quantities["soh_percent"]
    if broad.counted:  # the count then gives the capacity, and is a check on the dynamic fit
        doubt = 2 * abs(modelled.value - curved.value) / np.hypot(width(modelled), width(curved))
    else:
        unseen = max(1 - test.charge_ah.max() / curve.capacity_ah, 0.0)
        doubt = width(modelled) / max(width(curved), PRESUMING_WIDTH * unseen)
    weight = 1 / (1 + doubt**4 + (fine.unexplained_v / UNEXPLAINED_V) ** 4)
    quantities = {name: blended(by_curve[name], fine.quantities[name], weight) for name in by_curve}
    if broad.counted:
        quantities |= {name: by_curve[name] for name in ("soh_percent", "capacity_ah")}
    if reference.hold and reference.hold.discharged_ah:
        quantities["capacity_ah"] = scaled_quantity(quantities["soh_percent"], *curve.known_ah)
    whole = fine.curves.time_s[-1] > 0.99 * test.duration_s
    curves = fine.curves if weight > 0.5 and whole else broad.curves()
    evidence = Evidence(cell, reference, test, broad, weight, fine.miss_v, quantities)
    reasons = doubts(evidence)
    guessed = NEED_LITHIUM if evidence.lithium == "none" else ()
    return Result(
        **quantities,
        reliable=not reasons,
        warnings=(*reasons, *cautions(evidence, circumstances)),
        undetermined=tuple(
            name
            for name, after in quantities.items()
            if name != "beta_n_0"  # the lower voltage limit all but fixes it, with or without data
            and (name in guessed or width(after) > UNDETERMINED * width(fine.before[name]))
        ),
        method="robust",
        residual_rms_v=float(np.sqrt(np.mean((curves.measured_v - curves.fitted_v) ** 2))),
        curves=curves,
        resistance_ohm=pulse_resistance_ohm(test),
        priors=priors.id,
        learned=None,
    )
