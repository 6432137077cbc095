"""Reading the text and YAML files that users write."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from protocols.errors import InputError


class UserModel(BaseModel):
    """Base of every file model: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


ModelT = TypeVar("ModelT", bound=BaseModel)


def read_text(path: Path) -> str:
    """The text of a small file."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def load_yaml(path: Path, model: type[ModelT]) -> ModelT:
    """A YAML file as a validated model. Scalars reach the model as the text that was typed."""
    try:
        return model.model_validate(yaml.load(read_text(path), Loader=yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
