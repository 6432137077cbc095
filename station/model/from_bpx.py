"""Cell types from Battery Parameter eXchange (BPX) documents.

The `bpx` package would run a document's expressions as Python. So it is given numbers in their
place, and the expressions are worked out by `station.model.expressions`.
"""

from __future__ import annotations

import copy
import logging
import warnings
from functools import partial
from typing import Any

import numpy as np

from station.model.cell_type import REFERENCE_K, CellType
from station.model.expressions import Function, parsed
from station.model.from_pybamm import SIDES, cell_type_from_pybamm, evaluate, import_pybamm

WINDOW_TOLERANCE_V = 0.01
FLAT_V = 0.001
_ENTROPIC = "Entropic change coefficient [V.K-1]"
# Optional in BPX but not in PyBaMM. The model uses neither the volume nor the area.
_CELL_DEFAULTS = {
    "Volume [m3]": 1.0,
    "External surface area [m2]": 1.0,
    "Reference temperature [K]": REFERENCE_K,
}
# PyBaMM's name for each section and field that may be an expression.
_FUNCTIONS = {
    ("Electrolyte", "Conductivity [S.m-1]"): "Electrolyte conductivity [S.m-1]",
    ("Electrolyte", "Diffusivity [m2.s-1]"): "Electrolyte diffusivity [m2.s-1]",
} | {
    (f"{side} electrode", field): f"{side} {name}"
    for side in SIDES
    for field, name in (
        ("Diffusivity [m2.s-1]", "particle diffusivity [m2.s-1]"),
        ("OCP [V]", "electrode OCP [V]"),
        (_ENTROPIC, "electrode OCP entropic change [V.K-1]"),
    )
}

_logger = logging.getLogger(__name__)


def is_bpx(document: Any) -> bool:
    """Whether a parsed file means to be BPX."""
    return isinstance(document, dict) and ("Header" in document or "Parameterisation" in document)


def cell_type_from_bpx(document: dict[str, Any], file_name: str) -> CellType:
    """The new cell that the document describes. Raises whatever its readers raise."""
    _check_supported(document)
    title = " ".join(str(document["Header"].get("Title") or file_name).split())
    with warnings.catch_warnings(action="ignore"):
        values = _parameter_values(copy.deepcopy(document))
        _keep_within_stoichiometry_limits(values, file_name)
        return cell_type_from_pybamm(values, title[:200], f"The BPX file {file_name}")


def with_numbers(node: Any) -> Any:
    """A YAML file's data, whose scalars are all text, with the numbers that BPX expects."""
    if isinstance(node, dict):
        return {key: item if key == "Header" else with_numbers(item) for key, item in node.items()}
    if isinstance(node, list):
        return [with_numbers(item) for item in node]
    try:
        return float(node)
    except (TypeError, ValueError):
        return node


def _check_supported(document: dict[str, Any]) -> None:
    for section in ("Header", "Parameterisation"):
        if not isinstance(document.get(section), dict):
            raise ValueError(f"it has no {section} section")
    parameters = document["Parameterisation"]
    for section in ("Cell", "Negative electrode", "Positive electrode", "Electrolyte", "Separator"):
        if not isinstance(parameters.get(section), dict):
            raise ValueError(f"it has no {section} section, which a DFN or SPMe file would have")
        if "Particle" in parameters[section]:
            raise ValueError("it has a blended electrode, and the model has one material in each")
    state = document.get("State")
    degradation = state.get("Degradation") if isinstance(state, dict) else None
    if isinstance(degradation, dict) and any(degradation.values()):
        raise ValueError("its State has Degradation, and a cell type is a new cell: remove that")


def _parameter_values(document: dict[str, Any]) -> Any:
    """PyBaMM's values for a document, which is used up."""
    sections = document["Parameterisation"]
    user_defined = _checked(sections.pop("User-defined", None) or {}, "User-defined")
    sections["Cell"] = _CELL_DEFAULTS | sections["Cell"]
    branches = {side: _take_branches(sections, user_defined, side) for side in SIDES}
    for side in SIDES:
        sections[f"{side} electrode"].setdefault(_ENTROPIC, 0.0)
    functions = {}
    for (section, field), name in _FUNCTIONS.items():
        if isinstance(text := sections[section].get(field), str):
            functions[name] = parsed(text, f"{section} > {field}")
            sections[section][field] = 1.0
    _checked(sections, "Parameterisation", numbers_only=True)
    # The charge at the start does not change the cell type, and PyBaMM needs the OCPs to set it.
    ((document.get("State") or {}).get("Initial conditions") or {}).pop(
        "Initial state-of-charge", None
    )
    values = import_pybamm().ParameterValues.create_from_bpx_obj(document)
    for name, function in functions.items():
        values[name] = _times(function, values[name]) if callable(values[name]) else function
    for side in SIDES:
        _mend_flat_potential(values, side, branches[side])
    return values


def _times(function: Function, warmed: Any) -> Any:
    """A rate as a function of x, times PyBaMM's factor for the temperature."""
    return lambda x, kelvin: warmed(x, kelvin) * function(x)


def _checked(node: Any, place: str, numbers_only: bool = False) -> Any:
    """The node, if all its text is expressions or, where none may stand, numbers."""
    if isinstance(node, dict):
        for key, item in node.items():
            if key != "description":
                _checked(item, f"{place} > {key}", numbers_only)
    elif isinstance(node, str):
        parsed(node, place)
        if numbers_only and isinstance(with_numbers(node), str):
            raise ValueError(f"{place} must be a number")
    return node


def _take_branches(sections: dict[str, Any], user_defined: Any, side: str) -> list[Function]:
    """An electrode's two potentials with hysteresis, as far as the file gives them."""
    found: list[Function] = []
    for way in ("lithiation", "delithiation"):
        name = f"{side} electrode {way} OCP [V]"
        branch = sections[f"{side} electrode"].pop(f"OCP ({way}) [V]", user_defined.get(name))
        if isinstance(branch, dict):
            x, first = np.unique(np.array(branch["x"], dtype=float), return_index=True)
            y = np.array(branch["y"], dtype=float)[first]
            found.append(partial(import_pybamm().Interpolant, x, y))
        elif branch is not None:
            found.append(parsed(str(branch), name))
    return found


def _mend_flat_potential(values: Any, side: str, branches: list[Function]) -> None:
    """A file with hysteresis may leave the potential at 0, and give only its two branches."""
    name = f"{side} electrode OCP [V]"

    def is_flat() -> bool:
        return bool(np.ptp(evaluate(values, name, np.linspace(0.01, 0.99, 50))) < FLAT_V)

    if len(branches) == 2 and is_flat():
        values[name] = lambda x: (branches[0](x) + branches[1](x)) / 2
    if is_flat():
        raise ValueError(
            f"its {side.lower()} electrode's OCP is flat. Give that curve, or both its lithiation "
            "and delithiation branches"
        )


def _keep_within_stoichiometry_limits(values: Any, file_name: str) -> None:
    """Move a cut-off in to the voltage of the file's own 0 or 100 % SOC, where that is narrower."""

    def potential_v(side: str, end: str) -> float:
        stoichiometry = values[f"{side} electrode {end} stoichiometry"]
        return float(evaluate(values, f"{side} electrode OCP [V]", stoichiometry)[0])

    empty_v = potential_v("Positive", "maximum") - potential_v("Negative", "minimum")
    full_v = potential_v("Positive", "minimum") - potential_v("Negative", "maximum")
    if not empty_v < full_v:
        raise ValueError(f"its stoichiometry limits put empty at {empty_v:.3g} V, full no higher")
    for end, volts, inwards in (("Lower", empty_v, 1), ("Upper", full_v, -1)):
        name = f"{end} voltage cut-off [V]"
        if (volts - values[name]) * inwards > WINDOW_TOLERANCE_V:
            _logger.warning(
                "%s: the %s voltage limit is %.3f V, where its stoichiometry limits put it, and "
                "not the cut-off of %g V.",
                file_name,
                end.lower(),
                volts,
                values[name],
            )
            values[name] = round(volts, 3)
