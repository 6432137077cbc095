"""Reports of a run, a cell or a session, as printable HTML, CSV or JSON."""

from station.reports.write import write_report

__all__ = ["write_report"]
