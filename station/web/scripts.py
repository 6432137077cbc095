"""Scripts on the page: those of one folder, with their questions put to whoever is looking."""

from __future__ import annotations

import queue
import secrets
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from protocols.userfiles.userfile import read_yaml
from station.api import Station
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.job import POLL_S
from station.jobs.lifecycle import explain
from station.scripting import Question, ScriptRun, load_script
from station.scripting.script import ScriptStep
from station.serials import serial_key
from station.web.tiles import outcome

MAX_LISTED = 50


class ScriptFolder:
    """The only files that a browser can choose among. It never gives a path, only a listed name."""

    def __init__(self, folder: Path | None) -> None:
        if folder is not None and not folder.is_dir():
            raise InputError(
                f"{folder} is not a folder. Give --scripts the folder of your scripts."
            )
        self._folder = folder and folder.resolve()

    def names(self) -> list[str]:
        """The scripts, without the benches, limits and protocols that are kept beside them."""
        return [path.name for path in self._files() if _may_be_script(path)]

    def path(self, name: str) -> Path:
        for path in self._files():
            if path.name == name:
                return path
        raise InputError(f"There is no script {name[:100]!r}. Choose one from the list.")

    def name_of(self, path: str | None) -> str | None:
        """The name under which the script at this path is listed, if it is."""
        found = (each for each in self._files() if path and each == Path(path).resolve())
        return next((each.name for each in found), None)

    def _files(self) -> list[Path]:
        found = self._folder.glob("*") if self._folder else ()
        scripts = (path for path in found if path.suffix.lower() in (".yaml", ".yml"))
        return sorted(p for p in scripts if p.is_file() and p.resolve().parent == self._folder)


def _may_be_script(path: Path) -> bool:
    """A script with a mistake in it is still listed, so that choosing it shows the mistake."""
    try:
        data = read_yaml(path).data
    except InputError:
        return True
    if not isinstance(data, dict):
        return True
    steps = data.get("steps")
    if isinstance(steps, list):
        return not any(isinstance(step, dict) and "duration_s" in step for step in steps)
    return bool(get_close_matches("steps", map(str.lower, data), cutoff=0.75))


@dataclass(frozen=True)
class _Asked:
    question: Question
    cancelled: threading.Event
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    answers: queue.SimpleQueue[str] = field(default_factory=queue.SimpleQueue)


class PagePrompter:
    """Holds a question until a page answers it, so that it outlives any tab."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._asked: _Asked | None = None
        self._said: deque[str] = deque(maxlen=3)

    def ask(self, question: Question, cancelled: threading.Event) -> str | None:
        asked = self._asked = _Asked(question, cancelled)
        try:
            while not cancelled.is_set():
                with suppress(queue.Empty):
                    return asked.answers.get(timeout=POLL_S)
            return None
        finally:
            self._asked = None

    def tell(self, message: str) -> None:
        with self._lock:
            self._said.append(message)

    def forget(self, serial: str) -> None:
        """Take down what was said of a cell's step, now that its outcome is listed."""
        with self._lock:
            for message in [each for each in self._said if getattr(each, "serial", "") == serial]:
                self._said.remove(message)

    def answer(self, question_id: str, text: str) -> None:
        """Answer the question that the operator saw, and never the one that came after it."""
        with self._lock:
            asked = self._open()
            if asked is None or asked.id != question_id:
                raise InputError("That question is no longer open, so the answer was not used.")
            self._asked = None
            self._said.clear()
            asked.answers.put(text)

    def view(self) -> dict[str, Any]:
        """The open question, and what the script has said since the last answer."""
        with self._lock:
            asked, said = self._open(), list(self._said)
        return {"question": asked and {"id": asked.id, **asdict(asked.question)}, "said": said}

    def _open(self) -> _Asked | None:
        """A stop closes the question at once, though the asking thread wakes only later."""
        asked = self._asked
        return None if asked is None or asked.cancelled.is_set() else asked


class PageSession:
    """A checked script. Once started, it runs on a thread of its own."""

    def __init__(self, station: Station, path: Path, *, resume: bool, sim_age: str | None) -> None:
        self.prompter = PagePrompter()
        self._steps: list[dict[str, Any]] = []
        self._failed: dict[tuple[str, str], dict[str, Any] | None] = {}
        self._noting = threading.Lock()
        self._failure = ""
        self._thread = threading.Thread(target=self._execute, name="script", daemon=True)
        script = load_script(path)
        self.takes_references = _takes_references(script.content.steps)
        self.run = ScriptRun(
            station,
            script,
            prompter=self.prompter,
            resume=resume,
            sim_age=sim_age,
            on_run=self._note,
        )

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        while self.running:
            self._thread.join(POLL_S)

    def view(self) -> dict[str, Any]:
        running, run, steps = self.running, self.run, self._steps.copy()
        return self.prompter.view() | {
            "name": run.session.name,
            "session": run.session.id,
            "running": running,
            "finished": run.runner.ledger.finished,
            "step_count": len(steps),
            "step_total": run.step_count,
            "tally": Counter(step["word"] for step in steps),
            "steps": steps[-MAX_LISTED:][::-1],
            "problems": [each for each in (run.session.ended, self._failure) if each]
            + run.report_errors,
            "reports": [path.name for path in run.reports],
        }

    def _note(self, run: CellRun) -> None:
        self.prompter.forget(run.serial)
        with self._noting:  # a step that is tried again counts once
            tried = (serial_key(run.serial), run.kind)
            steps = [each for each in self._steps if each is not self._failed.get(tried)]
            self._steps = [*steps, step := outcome(run)]
            self._failed[tried] = None if run.outcome == "completed" else step

    def _execute(self) -> None:
        try:
            self.run.execute()
        except Exception as error:
            self._failure = explain(error)


def _takes_references(steps: Sequence[ScriptStep]) -> bool:
    return any(step.action == "reference" or _takes_references(step.steps) for step in steps)


def plans(station: Station, check: Callable[[bool], PageSession]) -> dict[str, Any]:
    """What starting afresh and what resuming would do. `check` is told whether to resume."""
    found: dict[str, Any] = {"start": None, "resume": None, "problem": ""}
    try:
        found["start"] = check(False).run.plan()
    except InputError as error:
        found["problem"] = str(error)
    with suppress(InputError):
        run = check(True).run
        earlier = station.archive.sessions.get(run.session.id or "")
        if earlier.finished_at is None:
            began = f"{earlier.started_at.astimezone():%Y-%m-%d %H:%M}"
            found["resume"] = {"began": began, "plan": run.plan()}
    return found
