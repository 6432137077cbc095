"""Every view of the record agrees with a small model, whatever is done in whatever order."""

from tests.station.archive.walk import walk


def test_a_random_walk_agrees_with_the_model(location):
    done = walk(location, seed=4, steps=60)
    assert {"move", "withdrawal", "learning", "tray", "clock change", "pack"} <= set(+done)
    assert any(name.startswith("kill") for name in done)
