"""What is done to a cell: conditioning and excitation, as validated YAML."""

from protocols.errors import InputError
from protocols.library import load_protocol, shipped_names
from protocols.protocol import Conditioning, Current, Cycle, Protocol, Step

__all__ = [
    "Conditioning",
    "Current",
    "Cycle",
    "InputError",
    "Protocol",
    "Step",
    "load_protocol",
    "shipped_names",
]
