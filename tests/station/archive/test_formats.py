"""Every release opens the archives of every format before it."""

import json
import shutil
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, NullPool, create_engine, inspect

from station.archive import Archive, schema, upkeep
from station.archive.database import MIGRATIONS, Database, DatabaseFault
from station.archive.location import data_folder, locate
from station.cli import main
from station.errors import InputError
from tests.station.archive import lab
from tests.station.archive.make_sample import describe


@pytest.fixture(params=schema.FORMATS)
def sample(request, tmp_path):
    name = f"format-{request.param}"
    return shutil.copytree(Path(__file__).parent / name, tmp_path / name)


@pytest.fixture
def format_1(location):
    return released("1", location)


def released(version, location):
    """The sample of a format with its unsent run, as that release left it on either database."""
    sample, place = Path(__file__).parent / f"format-{version}", locate(location)
    if place.folder:
        return shutil.copytree(sample, location)
    with engine(sample).connect() as source, engine(location).begin() as target:
        config = Config(attributes={"connection": target})
        config.set_main_option("script_location", str(MIGRATIONS))
        command.upgrade(config, version)
        tables = MetaData()
        tables.reflect(source)
        for table in tables.sorted_tables:
            if "checksum" in table.c or table.name == "cell_list":
                target.execute(table.insert(), source.execute(table.select()).mappings().all())
        name = target.execute(schema.identity.select()).scalar_one()
    shutil.copytree(sample / "spool", data_folder() / "spool" / name)
    return location


def engine(location):
    return create_engine(locate(location).url, poolclass=NullPool)


def layout(location):
    """The format that the archive says it is in, and its tables' columns."""
    with engine(location).connect() as connection:
        version = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
        found = inspect(connection).get_multi_columns().items()
        return version, {table: [each["name"] for each in columns] for table, columns in found}


def shared_part(found, recorded):
    """`found` without the fields that later releases have added."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        return {key: shared_part(found[key], recorded[key]) for key in found.keys() & recorded}
    return found


def test_all_of_it_is_read_and_survives_a_round_trip(sample, archive, tmp_path):
    recorded = json.loads((sample / "contents.json").read_text(encoding="utf-8"))
    with Archive(sample, create=False) as old, Archive(tmp_path / "back") as back:
        assert upkeep.verify(old) == upkeep.Verification(len(recorded["runs"]), 0, ())
        assert all(lab.contents(old).values()) or sample.name != f"format-{schema.FORMATS[-1]}"
        upkeep.copy(old, archive)
        upkeep.copy(archive, back)
        assert lab.contents(back) == lab.contents(archive) == lab.contents(old)
        for each in (old, archive):
            assert shared_part(describe(each), recorded) == recorded
        assert back.cells() == archive.cells() == old.cells()


@pytest.mark.parametrize("sample", ["1", "2"], indirect=True)
def test_its_tests_can_be_estimated_again(sample, capsys):
    assert main(["reestimate", "0012", "--archive", str(sample), "--json"]) == 0
    line = json.loads(capsys.readouterr().out)
    with Archive(sample) as archive:
        first, *_, new = archive.results(line["run_id"])
    assert line["soh_percent"]["value"] == new.result.soh_percent.value
    assert (
        first.result.soh_percent.low < line["soh_percent"]["value"] < first.result.soh_percent.high
    )


@pytest.mark.parametrize(
    ("version", "statement"),
    [("1", "ALTER TABLE grades"), ("2", "INSERT INTO cell_list")],
)
def test_a_killed_upgrade_changes_nothing_and_the_next_loses_nothing(location, version, statement):
    before = layout(released(version, location))
    with lab.spawn("upgrade", location, statement) as process:
        assert process.wait() == 9
    assert layout(location) == before
    contents = Path(__file__).parent / f"format-{version}" / "contents.json"
    recorded = json.loads(contents.read_text("utf-8"))
    with Archive(location, create=False) as archive:
        assert shared_part(describe(archive), recorded) == recorded
        assert upkeep.verify(archive) == upkeep.Verification(len(recorded["runs"]), 0, ())
        listed = {cell.serial: cell for cell in archive.cells().cells}
    assert (before[0], layout(location)[0]) == (version, schema.FORMATS[-1])
    assert listed.keys() == {run["serial"] for run in recorded["runs"].values()}
    for cell in listed.values():
        result = recorded["runs"][cell.run_id]["result"]
        reliable = result and result["reliable"]
        assert cell.capacity_ah == (result["capacity_ah"]["value"] if reliable else None)
    assert listed["used"].capacity_ah


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_run_that_ended_in_an_old_spool_keeps_its_outcome(location, version):
    with Archive(released(version, location)) as archive:
        (journal,) = archive.database.spool_folder.glob("*.run")
        end = {"outcome": "completed", "reason": "", "output_confirmed_off": True}
        end |= {"excitation_start_s": 90.0, "at": "2026-12-19T12:00:00.000000+00:00"}
        with journal.open("r+b") as file:
            file.seek(len(file.readline()))
            file.write(json.dumps(end).encode())
        run = archive.run(journal.stem)
        assert (run.outcome, run.excitation_start_s, run.sample_count) == ("completed", 90, 20)
        assert upkeep.verify(archive).problems == ()


def test_an_archive_that_cannot_be_upgraded_says_why(format_1, monkeypatch):
    def refuse(_):
        raise DatabaseFault("lab", "attempt to write a readonly database")

    monkeypatch.setattr(Database, "_migrate", refuse)
    with pytest.raises(InputError, match=r"format 1 and could not be upgraded.*readonly"):
        Archive(format_1)
