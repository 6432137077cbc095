"""How real cells age, as a value that is passed to the estimator and named in each result."""

from __future__ import annotations

import hashlib
from functools import cache
from pathlib import Path

from pydantic import PositiveFloat

from protocols.userfiles.userfile import UserModel, load_yaml

SHIPPED = Path(__file__).with_name("ageing-priors.yaml")


class AgeingPriors(UserModel):
    """What comes with each unit of lost capacity: the usual amount, and its spread between cells.

    `negative` and `positive` are lost material. `drop_v` is added overpotential at 1C, and `start`
    the charge that a discharge leaves in the negative. The curve also changes in ways that no loss
    explains: by `bend_v` in voltage, and by `warp` in charge.
    """

    name: str
    negative: float
    negative_spread: PositiveFloat
    positive: float
    positive_spread: PositiveFloat
    drop_v: float
    drop_spread_v: PositiveFloat
    start: float
    start_spread: PositiveFloat
    bend_v: PositiveFloat
    warp: PositiveFloat

    @property
    def id(self) -> str:
        """The name, and a digest of the figures."""
        return f"{self.name} {hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:8]}"


@cache
def shipped_priors() -> AgeingPriors:
    """The priors that `benchmarks/fit_priors.py` fitted to measured cells."""
    return load_yaml(SHIPPED, AgeingPriors)
