"""A learned file as the estimator uses it, and its reading and writing."""

from __future__ import annotations

from pathlib import Path

from protocols.userfiles.userfile import load_yaml
from station.learning.applying import applied
from station.learning.learned_file import LearnedFile
from station.model import CellType
from station.model.catalogue import readable_yaml
from station.results.result import Result
from station.traces.trace import Trace


class Learned(LearnedFile):
    """What `station learn` made of a lab's capacity checks of one cell type."""

    def applied(
        self, cell: CellType, test: Trace, reference: Trace | None, physics: Result | None
    ) -> Result:
        """A test's result with what was learned. `physics` is its result without."""
        return applied(self, cell, test, reference, physics)


def load_learned(path: str | Path) -> Learned:
    """A learned file. Raises `InputError`."""
    return load_yaml(Path(path), Learned)


def learned_yaml(learned: Learned) -> str:
    """The text of a learned file."""
    content = learned.model_dump(mode="json", exclude_defaults=True)
    if learned.protocol:  # whole, so that a later change of a default does not change it
        content["protocol"] = learned.protocol.model_dump(mode="json", exclude_none=True)
    return readable_yaml({"format": learned.format} | content)
