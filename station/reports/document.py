"""Reports as HTML: a file that needs nothing else, or the same body for the live page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from station.archive import CellSummary, SessionRecord
from station.archive.rows import software_version
from station.durations import spell_duration
from station.jobs.cell_run import CellRun
from station.reports import charts, figures, quantities, study, summary
from station.reports.standing import standing
from station.reports.subject import MAX_DETAILS, ReportSubject, has_figures
from station.results.shown import figure, shown
from station.traces.kinds import KINDS


def as_html(subject: ReportSubject) -> str:
    """A printable page with no script and no link to anything outside it."""
    return render("report.html", subject=subject, linked=False)


def as_fragment(subject: ReportSubject) -> str:
    """The report's body, with its cells and runs as links within the live page."""
    return render("body.html", subject=subject, linked=True)


def search_fragment(cells: Sequence[CellSummary], sessions: Sequence[SessionRecord]) -> str:
    """What a search of the archive found, for the live page."""
    return render("search.html", cells=cells, sessions=sessions, linked=True)


def style_sheet() -> str:
    """The reports' styles, which the live page shares."""
    return render("report.css")


def render(template: str, **values: object) -> str:
    """One of the package's templates, with every value escaped."""
    return _environment().get_template(template).render(values, now=datetime.now())


def _moment(moment: datetime | str | None, *, zone: bool = False) -> str:
    if moment is None:
        return ""
    local = (datetime.fromisoformat(moment) if isinstance(moment, str) else moment).astimezone()
    return f"{local:%Y-%m-%d %H:%M}" + (f" UTC{local:%z}" if zone else "")


def _prose(text: str) -> Markup:
    """A message, with what it marks as a command in backticks set as code."""
    return Markup(re.sub("`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _css_string(text: str) -> Markup:
    """Any text as a string in a style sheet."""
    return Markup('"' + "".join(f"\\{ord(each):06x}" for each in text) + '"')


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
    environment.filters.update(
        moment=_moment,
        prose=_prose,
        css_string=_css_string,
        duration=spell_duration,
        spelled=lambda limits: "; ".join(quantities.spell_limits(limits)),
    )
    environment.tests["with_figures"] = has_figures
    environment.globals.update(
        cell_run=CellRun.of,
        standing=standing,
        study=study,
        shown_of=shown,
        figure=figure,
        summary=summary,
        KINDS=KINDS,
        warnings_of=_warnings,
        quantities=quantities,
        figures=figures,
        version=software_version(),
        CHART_WIDTH=charts.WIDTH,
        MAX_DETAILS=MAX_DETAILS,
    )
    return environment
