"""The script file, and the mistakes that can be found in it without a bench."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from protocols.errors import suggestion
from protocols.userfiles.userfile import UserModel, YamlFile, read_yaml
from station.durations import parse_duration
from station.results.grading import Limits
from station.results.result import Method
from station.scripting.step_runner import OnFault
from station.traces.kinds import ON_BENCH as KINDS
from station.traces.samples import Kind

Action = Literal[Kind, "learn", "prompt", "scan", "wait", "for_each"]

# What a step does, and the other keys that it may have.
OPTIONS: dict[Action, tuple[str, ...]] = {
    **{name: ("channel", *kind.options) for name, kind in KINDS.items()},
    "learn": (),
    "prompt": (),
    "scan": (),
    "wait": (),
    "for_each": ("channels", "steps"),
}
# The options that a script can give once, for all its steps that take them.
SHARED = ("limits", "learned", "precision", "max_time", "leave_at", "lot")

Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class ScriptStep(UserModel):
    """One action with its options. A cell step with no serial is for the looped or scanned cell."""

    reference: str = ""
    test: str = ""
    capacity: str = ""
    voltage: str = ""
    learn: Literal[""] = ""
    prompt: str = ""
    scan: str = ""
    wait: float = 0
    for_each: list[str] | str = ""
    channel: str | None = None
    protocol: str | None = None
    supersede: bool = False
    sim_age: str | None = None
    against: str | None = None
    limits: Limits | None = None
    method: Method = "robust"
    learned: str | None = None
    precision: float | None = None
    max_time: str | None = None
    accept: bool = False
    check: bool = False
    leave_at: float | None = None
    sim_soc: float | None = None
    lot: str | None = None
    cycles: int | None = None
    note: str | None = None
    channels: Names = Field(default_factory=list)
    steps: list[ScriptStep] = Field(default_factory=list)

    @property
    def action(self) -> Action:
        return next(name for name in OPTIONS if name in self.model_fields_set)

    @property
    def kind(self) -> Kind | None:
        """The kind of run that it makes, if it is a cell step."""
        return next((name for name in KINDS if name in self.model_fields_set), None)

    @property
    def serial(self) -> str:
        return str(getattr(self, self.kind)) if self.kind else ""

    @model_validator(mode="before")
    @classmethod
    def _bare_word(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for name in KINDS:
                if isinstance(data.get(name), dict | list):
                    raise ValueError(
                        f"write one serial after '{name}:', or none inside a for_each, and put "
                        "options on the lines below it, in line with it"
                    )
            return data
        if not isinstance(data, str):
            return data
        if data in (*KINDS, "learn", "scan"):
            return {data: ""}
        word, _, rest = data.replace(":", " ", 1).partition(" ")
        hint = f" Did you mean '{word}: {rest.strip()}'?" if word in OPTIONS and rest else ""
        hint = hint or suggestion(word, OPTIONS) or " Write it as in 'test: A-001'."
        raise ValueError(f"{data[:60]!r} is not a step.{hint}")

    @field_validator("wait", mode="before")
    @classmethod
    def _duration(cls, text: object) -> float:
        return parse_duration(text if isinstance(text, str) else "")

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        given = self.model_fields_set
        actions = [name for name in OPTIONS if name in given]
        if not actions:
            raise ValueError(f"a step needs one of: {', '.join(OPTIONS)}")
        if len(actions) > 1:
            raise ValueError(f"{' and '.join(actions)} are separate steps: start each with '- '")
        allowed = OPTIONS[self.action]
        if foreign := sorted(given - {self.action, *allowed}):
            takes = f"takes only {', '.join(allowed)}" if allowed else "takes no options"
            raise ValueError(f"{self.action} {takes}, not {foreign[0]}.")
        if self.action == "for_each" and not (self.steps and self.for_each):
            raise ValueError(
                "for_each needs a list of serials, a file of them or the word scan, and 'steps:' "
                "in line with it"
            )
        if self.action == "prompt" and not self.prompt.strip():
            raise ValueError("a prompt needs its text")
        return self


class ScriptFile(UserModel):
    """A script's content. `protocol` is for references, and `cell` for cells that have none.

    The keys in `SHARED` are for the steps that do not give their own.
    """

    name: str | None = Field(default=None, max_length=200)
    cell: str | None = None
    protocol: str | None = None
    limits: Limits | None = None
    learned: str | None = None
    precision: float | None = None
    max_time: str | None = None
    leave_at: float | None = None
    lot: str | None = None
    on_fault: OnFault = "stop"
    steps: list[ScriptStep] = Field(min_length=1)
    reports: Names = Field(default_factory=list)


@dataclass(frozen=True)
class Script:
    """A script with its source, for line numbers. Files that it names are beside it."""

    path: Path
    content: ScriptFile
    source: YamlFile

    @property
    def name(self) -> str:
        return self.content.name or self.path.stem


def load_script(path: str | Path) -> Script:
    """Read a script. `ScriptRun` checks it against a bench and an archive."""
    source = read_yaml(Path(path))
    return Script(Path(path).resolve(), source.validate(ScriptFile), source)
