"""Reports as HTML: a file that needs nothing else, or the same body for the live page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from station.archive import CellSummary, SessionRecord
from station.archive.rows import software_version
from station.jobs.cell_run import CellRun
from station.reports import charts, figures, quantities
from station.reports.standing import Standing, standing
from station.reports.subject import MAX_DETAILS, Subject


def as_html(subject: Subject) -> str:
    """A printable page with no script and no link to anything outside it."""
    return _render("report.html", subject=subject, linked=False)


def as_fragment(subject: Subject) -> str:
    """The report's body, with its cells and runs as links within the live page."""
    return _render("body.html", subject=subject, linked=True)


def search_fragment(cells: Sequence[CellSummary], sessions: Sequence[SessionRecord]) -> str:
    """What a search of the archive found, for the live page."""
    return _render("search.html", cells=cells, sessions=sessions, linked=True)


def style_sheet() -> str:
    """The reports' styles, which the live page shares."""
    return _render("report.css")


def _render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values, now=datetime.now())


def _moment(moment: datetime | str | None, *, zone: bool = False) -> str:
    if moment is None:
        return ""
    local = (datetime.fromisoformat(moment) if isinstance(moment, str) else moment).astimezone()
    return f"{local:%Y-%m-%d %H:%M}" + (f" UTC{local:%z}" if zone else "")


def _tally(steps: Sequence[CellRun]) -> list[tuple[Standing, int]]:
    """How many steps have each standing: the grades first."""
    standings = [standing(step) for step in steps]
    counts = Counter(each.word for each in standings)
    order = ["danger", "pass", "marginal", "fail", "info", "void"]
    kinds = sorted(
        {each.word: each for each in standings}.values(), key=lambda s: order.index(s.tone)
    )
    return [(each, counts[each.word]) for each in kinds]


def _warnings(steps: Sequence[CellRun]) -> list[str]:
    """Each warning once, as most of a tray's cells share theirs."""
    return list(dict.fromkeys(warning for step in steps for warning in standing(step).warnings))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("station.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["moment"] = _moment
    environment.globals.update(
        cell_run=CellRun.of,
        standing=standing,
        tally=_tally,
        warnings_of=_warnings,
        quantities=quantities,
        figures=figures,
        version=software_version(),
        CHART_WIDTH=charts.WIDTH,
        MAX_DETAILS=MAX_DETAILS,
    )
    return environment
