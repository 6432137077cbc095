import os
import secrets

import pytest
from sqlalchemy import make_url

from station.archive import Archive


@pytest.fixture(autouse=True)
def own_data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setenv("WIN_PD_OVERRIDE_LOCAL_APPDATA", str(tmp_path / "data"))
    monkeypatch.delenv("STATION_ARCHIVE", raising=False)


@pytest.fixture
def postgres():
    """The URL of a new, empty database."""
    server = os.environ.get("STATION_TEST_POSTGRES")
    if not server:
        pytest.skip("STATION_TEST_POSTGRES names no server; run `.ci/postgres pytest`")
    import psycopg

    name = f"test_{secrets.token_hex(8)}"
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        yield make_url(server).set(database=name).render_as_string(hide_password=False)
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgres"])
def location(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "lab 100% é#")
    return request.getfixturevalue("postgres")


@pytest.fixture
def archive(location):
    with Archive(location) as opened:
        yield opened
