"""Cell types from Battery Parameter eXchange (BPX) documents.

The `bpx` package executes a document's expressions as Python.
"""

from __future__ import annotations

import warnings
from typing import Any

from station.model.cell_type import CellType
from station.model.from_pybamm import cell_type_from_pybamm, evaluate, import_pybamm

WINDOW_TOLERANCE_V = 0.01


def is_bpx(document: Any) -> bool:
    """Whether a parsed file means to be BPX."""
    return isinstance(document, dict) and ("Header" in document or "Parameterisation" in document)


def cell_type_from_bpx(document: dict[str, Any], file_name: str) -> CellType:
    """The new cell that the document describes. Raises whatever its readers and its code raise."""
    _check_supported(document)
    title = " ".join(str(document["Header"].get("Title") or file_name).split())
    with warnings.catch_warnings(action="ignore"):
        values = import_pybamm().ParameterValues.create_from_bpx_obj(document)
        _keep_within_stoichiometry_limits(values)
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


def _keep_within_stoichiometry_limits(values: Any) -> None:
    """Move a cut-off in to the voltage of the file's own 0 or 100 % SOC, where that is narrower."""

    def potential_v(side: str, end: str) -> float:
        stoichiometry = values[f"{side} electrode {end} stoichiometry"]
        return float(evaluate(values, f"{side} electrode OCP [V]", stoichiometry)[0])

    empty_v = potential_v("Positive", "maximum") - potential_v("Negative", "minimum")
    full_v = potential_v("Positive", "minimum") - potential_v("Negative", "maximum")
    if not empty_v < full_v:
        raise ValueError(f"its stoichiometry limits put empty at {empty_v:.3g} V, full no higher")
    if empty_v > values["Lower voltage cut-off [V]"] + WINDOW_TOLERANCE_V:
        values["Lower voltage cut-off [V]"] = round(empty_v, 3)
    if full_v < values["Upper voltage cut-off [V]"] - WINDOW_TOLERANCE_V:
        values["Upper voltage cut-off [V]"] = round(full_v, 3)
