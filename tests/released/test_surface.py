"""Every call that a release accepted is still accepted."""

import json

import pytest

from tests.released.surface import PINNED, surface


def breaks(released, now):
    """Why a call that was valid for the `released` arguments can fail with those of `now`."""
    bare = sorted((each.rstrip("=") for each in released), key=lambda name: name.startswith("*"))
    positional = [each.rstrip("=") for each in now if not each.startswith("*")]
    by_name = {each.strip("*="): each for each in now}
    for place, name in enumerate(bare):
        if name.strip("*") not in by_name:
            yield f"{name} is gone"
        elif not name.startswith("*") and positional[place : place + 1] != [name]:
            yield f"{name} has moved"
    required = {each.strip("*") for each in released if not each.endswith("=")}
    for each in now:
        if not each.endswith("=") and each.strip("*") not in required:
            yield f"{each} is now required"


def test_every_released_name_command_and_flag_still_works():
    now, released = surface(), json.loads(PINNED.read_text(encoding="utf-8"))
    assert released.keys() - now.keys() == set()
    found = {name: list(breaks(was, now[name])) for name, was in released.items()}
    assert {name: why for name, why in found.items() if why} == {}


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (["a", "b=", "*c="], False),
        (["a=", "b=", "d=", "*c=", "*e="], False),
        (["b=", "a=", "*c="], True),
        (["a", "b", "*c="], True),
        (["a", "b="], True),
        (["a", "b=", "*c=", "*d"], True),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert bool(list(breaks(["a", "b=", "*c="], now))) == broken
