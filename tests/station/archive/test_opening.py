import socket
import sqlite3
import traceback
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import event, make_url

from station.archive import Archive, DeliveryPending, schema
from station.archive.database import MIGRATIONS
from station.errors import InputError
from tests.station.archive import lab


def test_the_migrations_build_the_schema(archive):
    revisions = [each.revision for each in ScriptDirectory(str(MIGRATIONS)).walk_revisions()]
    assert tuple(reversed(revisions)) == schema.FORMATS
    with archive.database.write() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_reads_and_refused_requests_create_nothing(archive, location, tmp_path):
    assert (archive.search(), archive.reference("A-1", simulated=False)) == ([], None)
    for request in (
        lambda: archive.history("A-1"),
        lambda: lab.start(archive, kind="test"),
        lambda: lab.start(archive, ""),
        lambda: archive.add_result("x", lab.result()),
        lambda: archive.sessions.finish("x"),
    ):
        with pytest.raises(InputError):
            request()
    with pytest.raises(InputError, match="There is no archive at"):
        Archive(location, create=False)
    assert list(tmp_path.iterdir()) == []


def test_the_environment_names_the_default_archive(tmp_path, monkeypatch):
    assert Path(Archive().label).is_relative_to(tmp_path / "data")
    monkeypatch.setenv("STATION_ARCHIVE", str(tmp_path / "lab"))
    assert Archive().label == str(tmp_path / "lab")


def test_a_newer_archive_is_refused_untouched(archive, location, tmp_path):
    writer = lab.fill(lab.start(archive))
    lab.sql(archive, "UPDATE alembic_version SET version_num = '99'")
    with pytest.raises(DeliveryPending, match=r"newer version.*samples are safe"):
        writer.finish(lab.COMPLETED)
    before = lab.files(tmp_path)
    with pytest.raises(InputError, match="format 99, from a newer version"):
        Archive(location)
    assert lab.files(tmp_path) == before
    with archive.database.read() as connection:
        assert connection.exec_driver_sql("SELECT outcome FROM runs").scalar() == "running"


def test_a_place_that_is_no_archive_is_refused_untouched(tmp_path):
    for name in ("text", "foreign"):
        (tmp_path / name).mkdir()
    file = tmp_path / "text" / "archive.sqlite"
    file.write_bytes(b"Not a database. " * 100)
    with closing(sqlite3.connect(tmp_path / "foreign" / "archive.sqlite")) as other:
        other.execute("CREATE TABLE runs (x)")
    before = lab.files(tmp_path)
    for place, cause in {
        file: "is a file",
        file / "below": "not a folder that you can write to",
        file.parent: "not a database",
        tmp_path / "foreign": "another program's tables",
        tmp_path / ("x" * 300): "too long",
        " ": "no usable name",
    }.items():
        with pytest.raises(InputError, match=cause):
            Archive(place)
    assert lab.files(tmp_path) == before


def test_a_read_only_archive_can_be_read_and_refuses_a_run(tmp_path):
    with Archive(tmp_path) as archive:
        run = lab.record(archive)
        archive.close()
        engine = archive.database._engine  # permissions would not stop a test that runs as root
        event.listen(engine, "connect", lambda link, _: link.execute("PRAGMA query_only = ON"))
        before = lab.files(tmp_path)
        with pytest.raises(InputError, match=r"Cannot write to the archive.*readonly"):
            lab.start(archive, kind="test")
        assert archive.history("A-1") == [run]
        assert lab.files(tmp_path) == before


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://lab:hunter2@{server}/soh",
        "postgres://lab@{server}/soh?password=hunter2",
        "postgresql://lab:x@hunter2@{server}/soh",
        "postgresql://lab:hunter2/x@{server}/soh",
        "postgresql://lab:hunter2/soh",
        "postgresql://lab:hunter2@{server}x/soh",
        "postgresql://lab:hunter2@{server}/soh?port=x",
        "postgresql:/lab:hunter2@{server}/soh",
        "postgresql//lab:hunter2@{server}/soh",
        "'postgresql://lab:hunter2@{server}/soh'",
        "mysql://lab:hunter2@{server}/soh",
        "lab:hunter2@{server}/soh",
        "dbname=soh password=hunter2",
    ],
)
def test_a_password_is_never_shown_however_the_url_is_mistyped(form):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError) as refusal:
            Archive(form.format(server=f"127.0.0.1:{deaf.getsockname()[1]}"))
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


def test_a_wrong_password_is_named_as_the_cause_but_not_shown(postgres):
    url = make_url(postgres).set(password="hunter2").render_as_string(hide_password=False)
    with pytest.raises(InputError, match="password authentication failed") as refusal:
        Archive(url)
    assert "hunter2" not in str(refusal.value)
