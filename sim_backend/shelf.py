"""Simulated cells between their runs: each keeps its charge, relaxes and leaks as time passes."""

from __future__ import annotations

import hashlib
import json
import secrets
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from sim_backend.ageing import Ageing
from sim_backend.cell import SimulatedCell, fold_serial
from sim_backend.terminals import CellError

DAY_S = 86_400
MOST_DAYS = 3650


class Shelf:
    """A folder with a file for each cell, and one for each time that days were let pass.

    It is scratch: a file that is lost or damaged only makes its cell start afresh.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def pass_days(self, days: float) -> None:
        """Let this many days go by for every cell, at once. Raises `ValueError` or `OSError`."""
        if not 0 < days <= MOST_DAYS:
            raise ValueError(f"the days must be above 0 and at most {MOST_DAYS}, not {days:g}")
        self._write(f"days-{secrets.token_hex(8)}", {"at": time.time(), "days": days})

    def seconds_since(self, moment: float) -> float:
        """How long the cells have been through since this Unix time, with the days let pass."""
        return max(time.time() - moment, 0.0) + self.days_passed(moment) * DAY_S

    def days_passed(self, since: float = 0.0) -> float:
        """The days that were let pass after this Unix time."""
        skips = filter(None, (self._read(path.stem) for path in self._folder.glob("days-*.json")))
        return float(sum(each["days"] for each in skips if each["at"] > since))

    def ageing(self, serial: str) -> Ageing | None:
        """How this cell had aged when it was last put back."""
        kept = self._read(_name(serial))
        return Ageing(**kept["ageing"]) if kept else None

    def take(self, cell: SimulatedCell) -> None:
        """Bring a cell to its state on the shelf, if it was put there as this very cell."""
        kept = self._read(_name(cell.serial))
        if kept and kept["is"] == _identity(cell):
            with suppress(CellError):
                cell.resume(kept["state"], self.seconds_since(kept["at"]))

    def put(self, cell: SimulatedCell) -> None:
        """Keep a cell as it is now."""
        kept = {"ageing": vars(cell.ageing), "is": _identity(cell), "state": cell.state}
        with suppress(OSError):
            self._write(_name(cell.serial), kept | {"at": time.time()})

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self._folder / f"{name}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _write(self, name: str, content: dict[str, Any]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / f"{secrets.token_hex(8)}.partial"
        partial.write_text(json.dumps(content), encoding="utf-8")
        partial.replace(self._folder / f"{name}.json")


def _name(serial: str) -> str:
    return hashlib.sha256(fold_serial(serial).encode(errors="replace")).hexdigest()[:24]


def _identity(cell: SimulatedCell) -> str:
    """What differs if its type, its age or the model's mesh has changed."""
    return f"{cell.ageing} {cell.truth.capacity_ah:.6f} {len(cell.state)}"
