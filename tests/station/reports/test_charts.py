import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from station.reports.charts import axis, extremes


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.booleans())
def test_an_axis_holds_its_values_and_has_a_few_distinct_ticks(values, tight):
    scale = axis("", values, 0, 100, 5, tight=tight)
    assert all(0 <= scale.at(value) <= 100 for value in [*values, *dict(scale.ticks)])
    labels = [label for _, label in scale.ticks]
    assert 2 <= len(set(labels)) == len(labels) <= 8


def test_thinning_keeps_the_ends_and_the_spikes():
    values = np.linspace(3, 4, 100_003)
    values[[777, 90_001]] = 9, -9
    kept = extremes(values, 600)
    assert len(kept) <= 602
    assert kept == sorted(kept)
    assert {0, 777, 90_001, 100_002} <= set(kept)
