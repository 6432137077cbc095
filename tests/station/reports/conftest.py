import csv
import html
import io
import json
import re

import pytest

from station.reports import write_report
from tests.station.stand_ins import FakeBench, FakeStation


@pytest.fixture
def station(tmp_path):
    with FakeStation(FakeBench(), tmp_path / "archive", operator="Day shift") as station:
        yield station


@pytest.fixture
def report(station, tmp_path):
    def written(suffix=".html", **subject):
        path = write_report(station.archive, tmp_path / f"report{suffix}", **subject)
        text = path.read_bytes().decode("utf-8-sig")
        if suffix == ".csv":
            return list(csv.DictReader(io.StringIO(text)))
        return json.loads(text, parse_constant=pytest.fail) if suffix == ".json" else text

    return written


def words(page):
    body = page.partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def tones(page):
    return set(re.findall(r'class="(?:badge|headline) (\w+)"', page))
