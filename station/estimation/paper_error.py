"""The error that the paper's formulas predict for a protocol."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from protocols import InputError, Protocol, load_protocol
from station.estimation.paper import PARAMETERS, error_moments, new_parameters, voltage_function
from station.model import CellType, load_cell_type
from station.model.drive import make_drive
from station.model.grid import sampled_steps
from station.results.result import Result
from station.traces.trace import Array

MAX_SAMPLES = 200_000


def paper_error(
    protocol: Protocol | str | Path = "default",
    *,
    noise_v: float,
    offset_v: float = 0.0,
    cell: CellType | str | Path | None = None,
    at: Result | None = None,
) -> tuple[Array, Array]:
    """Bias and covariance of the `reference` method's eps_s_n, eps_s_p, beta_n_0 and beta_p_0.

    `noise_v` is the standard deviation of one reading, and `offset_v` how much higher the test
    reads than the reference. The bias is the estimate minus the truth. The formulas are linear
    about a new cell, or about the result `at`. Without a reference the covariance is half this.
    """
    if not (0 <= noise_v < math.inf and math.isfinite(offset_v)):
        raise InputError("noise_v and offset_v are in volts, and noise_v is not negative.")
    cell = load_cell_type(cell)
    protocol = protocol if isinstance(protocol, Protocol) else load_protocol(protocol)
    if protocol.duration_s > MAX_SAMPLES * protocol.sample_period_s:
        raise InputError(f"The protocol has over {MAX_SAMPLES:,} samples. Raise sample_period_s.")
    steps = protocol.excitation(cell.nominal_capacity_ah)
    drive = make_drive(cell, *sampled_steps(steps, protocol.sample_period_s))
    about = new_parameters(cell) if at is None else [getattr(at, p).value for p in PARAMETERS]
    _, sensitivities = voltage_function(cell, drive)(np.array(about))
    return error_moments(sensitivities.full(), offset_v, 2 * noise_v**2)
