"""Finding, loading and writing cell types."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import yaml

from protocols.userfile import load_yaml
from station.model.cell_type import CellType

LG_M50 = Path(__file__).parent / "lg-m50.yaml"


@cache
def _default() -> CellType:
    return load_yaml(LG_M50, CellType)


def load_cell_type(cell: str | Path | CellType | None = None) -> CellType:
    """A cell type from a cell file. None is the LG M50."""
    if isinstance(cell, CellType):
        return cell
    if cell is None or cell in ("lg-m50", "Chen2020"):
        return _default()
    return load_yaml(Path(cell), CellType)


def cell_type_yaml(cell: CellType) -> str:
    """The text of a cell file."""
    content = cell.model_dump(mode="json")
    return yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
