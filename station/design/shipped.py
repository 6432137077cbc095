"""How each shipped protocol is made."""

from __future__ import annotations

from protocols import Protocol, Step
from station.design.criteria import DesignGoal
from station.design.swarm import OnProgress
from station.model import load_cell_type

REQUESTS = {
    "default": DesignGoal("soh"),
    "extended": DesignGoal("soh", duration_s=1500.0, steps=15),
    "paper-d": DesignGoal("d"),
    "paper-e": DesignGoal("e"),
    "paper-a": DesignGoal("a"),
}
CONSTANT_CURRENT = Protocol(
    name="cc",
    description="Constant 1C, the paper's baseline.",
    steps=(Step(c_rate=1.0, duration_s=600.0),),
)
NAMES = (*REQUESTS, CONSTANT_CURRENT.name)


def design_shipped(name: str, on_progress: OnProgress | None = None) -> Protocol:
    """A shipped protocol, designed afresh for the LG M50."""
    if name == CONSTANT_CURRENT.name:
        return CONSTANT_CURRENT
    cell, request = load_cell_type(), REQUESTS[name]
    return request.protocol(name, cell, request.solve(cell, on_progress))
