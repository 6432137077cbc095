import pytest

from station.files.logs import sheets


@pytest.fixture(params=["short", "long"])
def short_and_long(request, monkeypatch):
    """A log of several blocks takes the quick way wherever it is clean."""
    if request.param == "long":
        monkeypatch.setattr(sheets, "_BLOCK", 1000)
