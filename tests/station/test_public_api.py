"""What docs/python.md promises. A release may add to these, but never change or remove one."""

import dataclasses
import inspect
import re
from operator import attrgetter

import pytest

import station

REFERENCE = (
    "serial, *, channel=None, protocol=None, supersede=False, sim_age=None, accept=False, **common"
)
TEST = (
    "serial, *, channel=None, against=None, limits=None, method='robust', sim_age=None, "
    "learned=None, precision=None, max_time=None, protocol=None, **common"
)
CAPACITY = (
    "serial, *, channel=None, protocol=None, check=False, limits=None, sim_age=None, **common"
)
SIGNATURES = {
    "Station": "bench=None, archive=None, *, cell=None, operator=None",
    "Station.reference": REFERENCE,
    "Station.start_reference": REFERENCE,
    "Station.test": TEST,
    "Station.start_test": TEST,
    "Station.capacity": CAPACITY,
    "Station.start_capacity": CAPACITY,
    "Station.learn": "cell=None, *, references=None, progress=None",
    "Station.has_reference": "serial",
    "Station.history": "serial",
    "Station.add_type_reference": "name, serials, *, supersede=False",
    "Station.report": (
        "out, *, serial=None, run_id=None, session=None, lot=None, summary=False, trend='date', "
        "short=False"
    ),
    "Station.close": "",
    "Job.samples": "after_s=-1",
    "Job.stop": "",
    "Job.wait": "timeout_s=None",
    "Session": (
        "station, name='session', *, limits=None, on_fault='stop', assume_yes=False, "
        "resume=False, prompter=None, on_run=None"
    ),
    "Session.reference": REFERENCE,
    "Session.test": TEST,
    "Session.capacity": CAPACITY,
    "Session.for_each": "serials, body, *, channels=None",
    "Session.prompt": "text",
    "Session.scan": 'text="Scan the cell\'s serial."',
    "Session.wait": "seconds",
    "Session.report": "out",
    "Session.stop": "",
    "Prompter.ask": "question, cancelled",
    "Prompter.tell": "message",
    "estimate": "reference, test, *, cell=None, method='robust', learned=None",
    "grade": "result, limits, observed=None",
    "read_excitation": "path, options=None, *, cell=None",
    "paper_error": "protocol='default', *, noise_v, offset_v=0.0, cell=None, at=None",
}


@pytest.fixture
def manual(request):
    return lambda name: (request.config.rootpath / "docs" / name).read_text(encoding="utf-8")


def test_every_public_name_can_be_imported():
    assert sorted(station._MODULES) == station.__all__
    assert all(getattr(station, name).__name__ == name for name in station.__all__)
    assert not hasattr(station, "Staton")


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_keeps_its_arguments_and_defaults(name):
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(attrgetter(name)(station)).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    assert str(inspect.Signature(parameters)) == f"({SIGNATURES[name]})"


def test_the_manual_names_every_public_name_and_call(manual):
    names = {*station.__all__, *(name.rpartition(".")[2] for name in SIGNATURES)}
    assert names - set(re.findall(r"\w+", manual("python.md"))) == set()


def test_the_manual_lists_the_fields_of_a_run_and_its_result(manual):
    rows = re.findall(r"^\| (`.*?) \|", manual("commands.md").partition("## JSON")[2], re.MULTILINE)
    fields = (*dataclasses.fields(station.CellRun), *dataclasses.fields(station.Result))
    printed = {f.name for f in fields} - {"result", "curves"} | {"findings"}
    assert set(re.findall(r"\w+", " ".join(rows))) == printed
