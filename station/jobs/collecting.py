"""The note that a run leaves in case its process dies, and its request made again from that."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from station.jobs.baseline import Baseline
from station.jobs.evaluate import Evaluation
from station.jobs.options import NO_LEARNED, Options
from station.jobs.request import Request
from station.results.grading import load_limits
from station.results.labels import Labels
from station.traces.kinds import KINDS

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord


def note_of(request: Request, ledger: dict[str, Any]) -> dict[str, Any]:
    """The ledger, and what of the request the archive does not hold."""
    options, learned = request.options, request.options.learned
    if learned != NO_LEARNED:
        learned = str(Path(learned).absolute()) if isinstance(learned, str | Path) else None
    asked = {"method": options.method, "accept": options.accept, "learned": learned}
    return {"ledger": ledger, "options": asked | {"leave_at": request.leave_at}}


def request_of(archive: Archive, run: RunRecord, note: dict[str, Any]) -> Request:
    """The request of a run that is to be collected."""
    options = Options(**note["options"])
    baseline = Baseline(run.cell, run.protocol)
    if KINDS[run.kind].estimated:
        baseline = Evaluation.baseline_of(archive, run, options)
    limits = None if run.limits is None else load_limits(run.limits)
    labels = Labels(run.lot, run.cycles, run.note)
    given = run.serial, run.kind, run.protocol, baseline, options, limits, options.leave_at, labels
    return Request(*given, session=run.session)
