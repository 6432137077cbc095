"""Reports of a run, a cell, a session or a lot, as printable HTML, CSV or JSON."""

from station.reports.write import write_report

__all__ = ["write_report"]
