"""Finding, loading and writing cell types."""

from __future__ import annotations

import json
import re
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from pydantic import ValidationError

from protocols.errors import InputError, suggestion
from protocols.userfiles.userfile import YamlFile, load_yaml
from protocols.userfiles.usertext import UserText, read_user_text, shown
from station.model.cell_type import CellType

LG_M50 = Path(__file__).parent / "lg-m50.yaml"
LG_M50_NAMES = ("lg-m50", "LG M50", "Chen2020")
# Sets of real cells whose cut-off in PyBaMM is above the maker's limit.
MAX_VOLTAGES_V = {"ORegan2022": 4.2}
MAX_FALL_V = 0.1
CAPACITY_RATIOS = (1 / 3, 3)  # of the electrodes' capacity to the nominal one


def load_cell_type(cell: str | Path | CellType | None = None) -> CellType:
    """A cell type from a cell file, a BPX file or a PyBaMM parameter set. None is the LG M50.

    Raises `InputError`.
    """
    if isinstance(cell, CellType):
        return cell
    if cell is None or _spelling(cell, LG_M50_NAMES):
        return _default()
    names = sorted(entry_points(group="pybamm_parameter_sets").names)
    if name := _spelling(cell, names):
        return _from_parameter_set(name)
    if isinstance(cell, str) and not re.search(r"[./\\]", cell) and not _is_file(cell):
        near = suggestion(cell, [LG_M50_NAMES[0], *names])
        raise InputError(
            f"There is no cell type {shown(cell)}.{near} Give a cell file, a BPX file, lg-m50 or "
            "the name of a PyBaMM parameter set, such as Mohtat2020."
        )
    return _from_file(Path(cell))


def cell_type_yaml(cell: CellType) -> str:
    """The text of a cell file."""
    return readable_yaml(cell.model_dump(mode="json"))


def readable_yaml(content: dict[str, Any]) -> str:
    """YAML with a key to a line, and each list of numbers run on."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


class _Dumper(yaml.SafeDumper):
    """A key to a line, for editing, but a table's numbers run on."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        numbers = all(isinstance(each, int | float) for each in sequence)
        return super().represent_sequence(tag, sequence, flow_style=numbers)


@cache
def _default() -> CellType:
    return load_yaml(LG_M50, CellType)


def _spelling(cell: str | Path, names: list[str] | tuple[str, ...]) -> str | None:
    """The name that this text is, in any letter case."""
    typed = cell.strip().casefold() if isinstance(cell, str) else None
    return next((name for name in names if name.casefold() == typed), None)


def _is_file(name: str) -> bool:
    try:
        return Path(name).is_file()
    except OSError:
        return False


@cache
def _from_parameter_set(name: str) -> CellType:
    from station.model.from_pybamm import cell_type_from_pybamm, import_pybamm

    pybamm = import_pybamm()
    try:
        if (chemistry := pybamm.parameter_sets[name].get("chemistry")) != "lithium_ion":
            raise ValueError(f"it is for PyBaMM's {chemistry} models, not its lithium-ion ones")
        values = pybamm.ParameterValues(name)
        if name in MAX_VOLTAGES_V:
            values["Upper voltage cut-off [V]"] = MAX_VOLTAGES_V[name]
        return _balanced(cell_type_from_pybamm(values, name, f"PyBaMM's parameter set {name}"))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"PyBaMM's parameter set {name} cannot be a cell type: {_cause(error)}. "
            "Choose another, or make a cell file with `station calibrate`."
        ) from None


def _from_file(path: Path) -> CellType:
    source = read_user_text(path)
    if document := _bpx_document(source):
        from station.model.from_bpx import cell_type_from_bpx

        try:
            return _balanced(cell_type_from_bpx(document, path.name))
        except Exception as error:  # bpx and PyBaMM do not document what they raise
            raise InputError(f"The BPX file {path} cannot be used: {_cause(error)}.") from None
    cell = YamlFile(source).validate(CellType)
    try:
        return _balanced(cell)
    except ValueError as error:
        raise InputError(f"{path} cannot be used: {error}.") from None


def _bpx_document(source: UserText) -> dict[str, Any] | None:
    """The file's data if it is BPX, which may be JSON or YAML."""
    if not re.search(r"\b(Header|Parameterisation)\b", source.text):
        return None
    from station.model.from_bpx import is_bpx, with_numbers

    text = source.text.lstrip("\ufeff")
    try:
        data = json.loads(text) if text.lstrip()[0] == "{" else with_numbers(YamlFile(source).data)
    except json.JSONDecodeError as error:
        raise InputError(f"{source.name}, line {error.lineno}: not JSON. {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{source.name} is nested too deeply to be a BPX file.") from None
    return data if is_bpx(data) else None


def _balanced(cell: CellType) -> CellType:
    """The cell, if its electrodes, lithium, voltages and nominal capacity fit together."""
    from station.model.balance import Balance  # SciPy is slow to import

    balance, limits = Balance.new(cell), cell.limits
    capacity_ah = float(balance.capacity_ah)
    if not CAPACITY_RATIOS[0] < capacity_ah / cell.nominal_capacity_ah < CAPACITY_RATIOS[1]:
        raise ValueError(
            f"its electrodes hold {capacity_ah:.3g} Ah between {limits.min_voltage_v:g} and "
            f"{limits.max_voltage_v:g} V, but its nominal capacity is "
            f"{cell.nominal_capacity_ah:g} Ah. Check the units, the area and the lithium"
        )
    empty, _ = balance.stoichiometries(limits.min_voltage_v)
    volts = balance.voltage(empty + np.linspace(0, capacity_ah / balance.negative_ah, 2000))
    if (fall_v := (np.maximum.accumulate(volts) - volts).max()) > MAX_FALL_V:
        raise ValueError(
            f"its open-circuit voltage falls by {fall_v:.2g} V on the way from empty to full, so "
            "an electrode's potential is wrong there"
        )
    return cell


def _cause(error: Exception) -> str:
    """A library's complaint on one line."""
    if isinstance(error, ValidationError):
        problem = error.errors()[0]
        text = f"{' > '.join(map(str, problem['loc']))}: {problem['msg']}".lstrip(": ")
    elif isinstance(error, KeyError):
        text = f"a parameter is missing: {str(error.args[0]).split('. ')[0]}"
    else:
        text = str(error) or type(error).__name__
    return " ".join(text.split())[:300].rstrip(".")
