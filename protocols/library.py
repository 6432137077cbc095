"""Finding, loading and writing protocol files."""

from __future__ import annotations

from pathlib import Path

import yaml

from protocols.errors import InputError, suggestion
from protocols.protocol import Protocol
from protocols.userfiles.userfile import load_yaml

SHIPPED = Path(__file__).parent / "shipped"


def shipped_names() -> list[str]:
    """The protocols that come with the package."""
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def load_protocol(name_or_file: str | Path = "default") -> Protocol:
    """A shipped protocol by name, or a YAML file."""
    names = shipped_names()
    if name_or_file in names:
        return load_yaml(SHIPPED / f"{name_or_file}.yaml", Protocol)
    path = Path(name_or_file)
    if not path.suffix and not path.is_file():
        raise InputError(
            f"There is no protocol {str(path)!r}.{suggestion(str(path), names)} "
            f"Give a YAML file or one of: {', '.join(names)}."
        )
    return load_yaml(path, Protocol)


def protocol_yaml(protocol: Protocol) -> str:
    """The text of a file that `load_protocol` reads back."""
    content = protocol.model_dump(mode="json", exclude_none=True)
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
