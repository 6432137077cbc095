"""Every release opens the archives of every format before it."""

import json
import shutil
from pathlib import Path

import pytest

from station.archive import Archive, schema, upkeep
from station.cli import main
from tests.station.archive import lab
from tests.station.archive.make_sample import describe


@pytest.fixture(params=schema.FORMATS)
def sample(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / f"format-{request.param}", tmp_path / "sample")


def shared_part(found, recorded):
    """`found` without the fields that later releases have added."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        return {key: shared_part(found[key], recorded[key]) for key in found.keys() & recorded}
    return found


def test_all_of_it_is_read_and_survives_a_round_trip(sample, archive, tmp_path):
    recorded = json.loads((sample / "contents.json").read_text(encoding="utf-8"))
    with Archive(sample, create=False) as old, Archive(tmp_path / "back") as back:
        assert upkeep.verify(old) == upkeep.Verification(len(recorded["runs"]), 0, ())
        assert all(lab.contents(old).values())
        upkeep.copy(old, archive)
        upkeep.copy(archive, back)
        assert lab.contents(back) == lab.contents(archive) == lab.contents(old)
        for each in (old, archive):
            assert shared_part(describe(each), recorded) == recorded


def test_its_tests_can_be_estimated_again(sample, capsys):
    assert main(["reestimate", "0012", "--archive", str(sample), "--json"]) == 0
    line = json.loads(capsys.readouterr().out)
    with Archive(sample) as archive:
        first, *_, new = archive.results(line["run_id"])
    assert line["soh_percent"]["value"] == new.result.soh_percent.value
    assert (
        first.result.soh_percent.low < line["soh_percent"]["value"] < first.result.soh_percent.high
    )
