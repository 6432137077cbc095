"""The paper's tables, recomputed."""

import re
from pathlib import Path

import numpy as np
import pytest

from station.reproduce import tables
from station.reproduce.published import ERRORS, LEVELS
from station.reproduce.tables import METHODS, Row, findings, sizes
from tests.station.model.helpers import command


@pytest.fixture(scope="module")
def rows():
    return tables.recompute(lambda done, total: None)


@pytest.mark.parametrize("protocol", ["paper-d", "paper-e", "paper-a"])
def test_the_reference_method_is_as_accurate_as_published(rows, protocol):
    ours, theirs = sizes(rows, protocol, "reference")
    assert ours.shape == (3, 4)
    assert 0.5 * theirs.mean() < ours.mean() < 1.2 * theirs.mean()
    assert ours.max() < 4


def test_the_command_prints_every_figure_beside_the_published_one(rows, capsys, monkeypatch):
    monkeypatch.setattr(tables, "recompute", lambda on_progress: rows)
    text = command(capsys, "reproduce").out
    assert "Simulated" in text and "of our 96 figures" in text
    for row in rows:
        pairs = zip(row.ours, row.published, strict=True)
        assert re.search(" +".join(rf"{a:.2f} +\({b:.2f}\)" for a, b in pairs), text)
    lines = command(capsys, "reproduce", "--json").lines
    assert len(lines) == 24
    assert (lines[0]["published"]["eps_s_p"], lines[0]["simulated"]) == (-2.25, True)


def made_up(ours):
    return [
        Row(level, protocol, method, ours(protocol, method), published)
        for (level, protocol), both in ERRORS.items()
        for method, published in zip(METHODS, both, strict=True)
    ]


def test_the_findings_follow_the_figures():
    agreeing = findings(made_up(lambda p, m: (1 + 9 * (m == "direct") + 2 * (p == "cc"),) * 4))
    assert ["So do we" in finding for finding in agreeing[-2:]] == [True, True]
    level = findings(made_up(lambda p, m: (1,) * 4))
    assert ["We do not" in finding for finding in level[-2:]] == [True, True]
    assert "+1.00 against -13.53" in level[0]
    assert "1.00 % with the reference (the paper's 0.87 %)" in level[1]


def test_the_published_figures_are_those_of_the_papers_source(shared_data):
    source = Path(shared_data.parent, "paper.tex").read_text(encoding="utf-8")
    lines = re.findall(r"& [YN] &(.*)", source)
    printed = [list(map(float, re.findall(r"-?\d+\.\d+", line))) for line in lines]
    ours = [
        ERRORS[level, protocol]
        for table in (("paper-d", "cc"), ("paper-e", "paper-a"))
        for level in LEVELS
        for protocol in table
    ]
    assert np.reshape(ours, (24, 4)).tolist() == printed
