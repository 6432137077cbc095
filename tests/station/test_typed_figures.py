"""Figures mean what was meant, and those that cannot be right are refused or queried."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.userfiles.usertext import typed_number
from station import InputError
from station.jobs.preview import preview
from station.model import load_cell_type
from station.model.catalogue import cell_type_yaml
from tests.station.model.helpers import command
from tests.station.stand_ins import QUICK, FakeBench, FakeStation

SHEET = {"capacity": 3.4, "min-voltage": 2.65, "max-voltage": 4.2}
SHEET |= {"max-charge": 2, "max-discharge": 8}


def cell_type(capsys, changes, *more):
    options = (f"--{name}={value}" for name, value in (SHEET | changes).items())
    return command(capsys, "cell-type", *options, "--json", *more)


def with_limits(**changes):
    cell = load_cell_type()
    return cell.model_copy(update={"limits": cell.limits.model_copy(update=changes)})


@given(st.decimals(-9999, 9999, places=2), st.sampled_from(".,"))
def test_either_decimal_mark_gives_the_same_number(number, mark):
    assert typed_number(f" {number} ".replace(".", mark)) == float(number)


@pytest.mark.parametrize("text", ["", "1,7 A", "1,2,3", "1.700,5", "nan", "inf", "1e999", "1_7"])
def test_other_text_is_no_number(text):
    with pytest.raises(InputError, match="is not a number"):
        typed_number(text)


def test_options_take_a_decimal_comma_unless_it_may_group_thousands(capsys):
    (line,) = cell_type(capsys, {"capacity": "3,4", "max-charge": "1,7"}, "--name", "1,7").lines
    assert (line["nominal_capacity_ah"], line["limits"]["max_charge_a"]) == (3.4, 1.7)
    assert line["name"] == "1,7"
    ambiguous = cell_type(capsys, {"max-charge": "1,700"})
    assert ambiguous.refused("--max-charge: '1,700' may mean 1.700 or 1700")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"max-charge": 8, "max-discharge": 2}, "swapped"),
        ({"max-charge": 17, "max-discharge": 20}, "17 A, would fill a cell of 3.4 Ah in 12 min"),
        ({"min-voltage": 1.65}, "cut-off, 1.65 V"),
        ({"capacity": 850, "max-charge": 850, "max-discharge": 1700}, "850 mAh is 0.85 Ah"),
    ],
)
def test_an_unlikely_data_sheet_is_queried_and_can_be_confirmed(capsys, changes, cause):
    queried = cell_type(capsys, changes)
    assert queried.refused(cause) and queried.refused("--yes")
    assert cell_type(capsys, changes, "--yes").status == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"min-voltage": 0.265}, "cut-off, 0.265 V"),
        ({"min-voltage": 4.2, "max-voltage": 2.65}, "must be below the charge voltage"),
        ({"max-voltage": 42}, "charge voltage, 42 V"),
        ({"max-discharge": 0}, "discharge current must be above 0"),
    ],
)
def test_an_impossible_data_sheet_cannot_be_confirmed(capsys, changes, cause):
    assert cell_type(capsys, changes, "--yes").refused(cause)


def test_a_cell_file_still_opens_but_is_checked_before_current_flows(capsys, tmp_path):
    swapped = with_limits(max_charge_a=8.0, max_discharge_a=2.0)
    (tmp_path / "cell.yaml").write_text(cell_type_yaml(swapped), encoding="utf-8")
    shown = command(capsys, "cell-type", tmp_path / "cell.yaml")
    assert (shown.status, "swapped" in shown.err) == (0, True)
    with FakeStation(FakeBench(), tmp_path / "archive") as station:
        request = station.dispatcher.request("capacity", "A-1", cell=swapped)
        assert "swapped" in " ".join(preview(request).warnings)
        with pytest.raises(InputError, match=r"cut-off, 0\.25 V"):
            station.dispatcher.request("capacity", "A-1", cell=with_limits(min_voltage_v=0.25))


def test_a_limit_that_no_cell_could_reach_is_refused_before_current_flows(tmp_path):
    with FakeStation(FakeBench(), tmp_path) as station:
        station.reference("A-1", protocol=QUICK)
        with pytest.raises(InputError, match=r"Bin A .* 2800 Ah.* not mAh"):
            station.test("A-1", limits={"bins": {"A": {"capacity_ah": {"min": 2800}}}})
        with pytest.raises(InputError, match="925 %"):
            station.test("A-1", limits={"soh_percent": {"min": 925}})
        assert len(station.history("A-1")) == 1
        request = station.dispatcher.request("test", "A-1", limits={"soh_percent": {"min": 3}})
        assert "not in Ah" in " ".join(preview(request).warnings)
