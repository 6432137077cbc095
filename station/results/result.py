"""What an estimate says about a cell."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from protocols.errors import InputError, suggestion
from station.results.findings import Effect, Finding, bound, from_stored
from station.results.old_sentences import as_findings
from station.traces.trace import Array

Method = Literal["robust", "reference", "direct"]
MAY_BE_LOWER = bound(
    "may_be_lower",
    "Lost lithium barely shows in this test, as in LCO cells, so the true state of health "
    "may be below the interval. A longer protocol shows more of it.",
)


@dataclass(frozen=True)
class Quantity:
    """A value and its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class FitCurves:
    """The curves behind a result, at the test's times, counted from the start of the excitation."""

    time_s: Array
    current_a: Array
    reference_v: Array
    measured_v: Array
    fitted_v: Array


@dataclass(frozen=True)
class Result:
    """A cell's health relative to its reference.

    `undetermined` names the quantities that the data hardly narrowed. `warnings` are the findings,
    and any doubt among them makes `reliable` false. `resistance_growth_ohm` is None for methods
    that do not fit it. `resistance_ohm` is the cell's own, 10 s after a step of current. `priors`
    and `learned` name the priors and the learned file that were used. With no reference, SOH is
    relative to the nominal capacity, and the losses and the electrodes' parameters are None.
    """

    soh_percent: Quantity
    capacity_ah: Quantity
    lli_percent: Quantity | None
    lam_n_percent: Quantity | None
    lam_p_percent: Quantity | None
    eps_s_n: Quantity | None
    eps_s_p: Quantity | None
    beta_n_0: Quantity | None
    beta_p_0: Quantity | None
    resistance_growth_ohm: Quantity | None
    reliable: bool
    warnings: tuple[str, ...]
    undetermined: tuple[str, ...]
    method: Method
    residual_rms_v: float
    curves: FitCurves | None = field(default=None, compare=False, repr=False)
    resistance_ohm: Quantity | None = None
    priors: str | None = None
    learned: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", self.findings)
        object.__setattr__(self, "reliable", self.reliable and not self.having(Effect.DOUBT))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The warnings, each with its code and its effect."""
        return as_findings(self.warnings, reliable=self.reliable)

    def having(self, effect: Effect) -> tuple[Finding, ...]:
        """The findings that have this effect."""
        return tuple(each for each in self.findings if each.effect is effect)

    def adding(self, *findings: Finding) -> Result:
        """The same result with further findings."""
        return replace(self, warnings=(*self.warnings, *findings)) if findings else self

    def quantities(self) -> dict[str, Quantity]:
        """Every estimated quantity, by field name."""
        values = ((f.name, getattr(self, f.name)) for f in fields(self))
        return {name: value for name, value in values if isinstance(value, Quantity)}

    def to_dict(self, *, curves: bool = False) -> dict[str, Any]:
        """Plain data for JSON, with the fitted curves on request."""
        data = asdict(self)
        data.update(warnings=list(map(str, self.warnings)), undetermined=list(self.undetermined))
        data["findings"] = [each.to_dict() for each in self.findings]
        arrays = data.pop("curves")
        if curves and arrays:
            data["curves"] = {name: np.round(array, 6).tolist() for name, array in arrays.items()}
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Result:
        """The inverse of `to_dict`."""
        values = {f.name: data.get(f.name) for f in fields(cls)}
        arrays = values.pop("curves")
        known: dict[str, Any] = {
            name: Quantity(**value) if isinstance(value, dict) else value
            for name, value in values.items()
        }
        warnings = from_stored(data.get("findings") or data["warnings"])
        known.update(warnings=warnings, undetermined=tuple(data["undetermined"]))
        curves = FitCurves(**{k: np.asarray(v) for k, v in arrays.items()}) if arrays else None
        return cls(**known, curves=curves)


def check_method(method: str, *, learned: bool = False) -> None:
    """Refuse a name that is not an estimator's, or one that cannot use a `learned` file."""
    if method not in (methods := get_args(Method)):
        raise InputError(
            f"There is no method {method!r}.{suggestion(method, methods)} "
            f"Choose one of {', '.join(methods)}."
        )
    if learned and method != "robust":
        raise InputError(f"The {method} method uses no learned file. Use the robust method.")
