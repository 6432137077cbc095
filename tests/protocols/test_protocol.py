import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import InputError, Protocol, load_protocol, shipped_names
from protocols.library import protocol_yaml

STEP = "steps: [{c_rate: 1, duration_s: 60}]\n"


@pytest.fixture
def load(tmp_path):
    def from_text(text):
        (path := tmp_path / "mine.yaml").write_text(text, encoding="utf-8")
        return load_protocol(path)

    return from_text


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_protocol_has_its_name_and_reads_back(name, load):
    protocol = load_protocol(name)
    assert protocol.name == name
    assert load(protocol_yaml(protocol)) == protocol


@pytest.mark.parametrize("name", ["cc", "default"])
def test_the_short_tests_take_600_s_at_up_to_1c(name):
    protocol = load_protocol(name)
    assert protocol.duration_s == pytest.approx(600)
    assert max(abs(current_a) for current_a, _ in protocol.excitation(5)) <= 5


def test_c_rates_follow_the_cell_and_amperes_do_not(load):
    protocol = load("steps: [{c_rate: 0.7, duration_s: 60}, {current_a: -2, duration_s: 1e1}]")
    assert protocol.excitation(3) == [(2.1, 60), (-2, 10)]


def test_the_hash_never_changes_between_releases(load):
    expected = "34073f732b0a0c6d40b50d7fda0f4b77ba6bdb06427dc29b314b4a0107e6ecae"
    assert load(STEP).content_hash == expected


def test_the_hash_ignores_labels_and_spelling(load):
    plain = load("steps: [{c_rate: 1, duration_s: 60}, {c_rate: 0, duration_s: 5}]")
    spelt_out = load(
        "name: other\ndescription: text\nsample_period_s: 1\nconditioning: {rest_s: 1.8e3}\n"
        "steps: [{duration_s: 60.0, c_rate: 1.00}, {c_rate: -0.0, duration_s: 5}]"
    )
    assert plain.content_hash == spelt_out.content_hash


def test_the_hash_covers_all_that_the_cell_experiences(load):
    texts = [
        STEP,
        STEP.replace("c_rate", "current_a"),
        STEP.replace("60", "61"),
        STEP + "sample_period_s: 2",
        STEP.replace("60", "60, until_voltage_v: 4"),
        STEP.replace("60", "60, hold_voltage_v: 4"),
        STEP + "cycle: {rest_s: 60}",
        STEP + "conditioning: {max_hold_s: 0}",
        STEP + "conditioning: {rest_s: 60}",
        STEP + "conditioning: {discharge: {c_rate: 1}}",
        STEP + "conditioning: {hold_until: {c_rate: 0.05}}",
    ]
    assert len({load(text).content_hash for text in texts}) == len(texts)


@given(
    st.lists(st.tuples(st.floats(1e-3, 50), st.floats(1, 1e4)), min_size=1, max_size=8),
    st.sampled_from(["c_rate", "current_a"]),
    st.sampled_from(["0012", "NO", "1e5", "null", "a: b", "Prüfung"]),
)
def test_any_protocol_survives_yaml_and_json(tmp_path_factory, steps, unit, name):
    protocol = Protocol(name=name, steps=[{unit: a, "duration_s": s} for a, s in steps])
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    path.write_text(protocol_yaml(protocol), encoding="utf-8")
    for copy in (load_protocol(path), Protocol.model_validate_json(protocol.model_dump_json())):
        assert (copy, copy.content_hash) == (protocol, protocol.content_hash)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name: x", "steps"),
        ("steps: []", "steps"),
        ("steps: [{duration_s: 60}]", "either current_a or c_rate"),
        ("steps: [{c_rate: 1, current_a: 5, duration_s: 60}]", "either current_a or c_rate"),
        ("steps: [{c_rate: 1, duration_s: 0}]", "duration_s"),
        ("steps: [{c_rate: nan, duration_s: 60}]", "c_rate"),
        ("steps: [{c_rate: 1, duration_s: inf}]", "duration_s"),
        ("steps: [{c_rate: 1, duration_s: 60, volts: 4}]", "volts"),
        ("steps: [{c_rate: 0, duration_s: 60}]", "every step is a rest"),
        ("steps: [{c_rate: 1, duration_s: 0.5}]", "shorter than sample_period_s"),
        ("steps: [{c_rate: 1, duration_s: 4e5}, {c_rate: 0, duration_s: 4e5}]", "7 days"),
        ("steps: [{c_rate: 1}]", "could never end"),
        ("steps: [{c_rate: 1, hold_voltage_v: 4}]", "could never end"),
        ("steps: [{c_rate: 0, until_voltage_v: 4}]", "only on duration_s"),
        ("steps: [{c_rate: 1, until_current: {c_rate: 0.1}}]", "add hold_voltage_v"),
        ("steps: [{c_rate: 1, hold_voltage_v: 4, until_current: {c_rate: 0}}]", "magnitude"),
        ("steps: [{c_rate: 1, hold_voltage_v: 4, until_voltage_v: 4}]", "not both"),
        ("steps: [{c_rate: -1, until_charge_ah: -1}]", "until_charge_ah"),
        (STEP + "cycle: {discharge: {c_rate: -1}}", "magnitudes"),
        (STEP + "cycle: {leave_at: 30}", "leave_at"),
        (STEP + "sample_period_s: 0.001", "sample_period_s"),
        (STEP + "conditioning: {discharge: {c_rate: -0.5}}", "magnitudes"),
        (STEP + "conditioning: {hold_until: {current_a: 0}}", "magnitudes"),
        (STEP + "conditioning: {rest_s: -1}", "rest_s"),
    ],
)
def test_a_malformed_protocol_is_refused_with_the_cause(load, text, message):
    with pytest.raises(InputError, match=rf"(?s)mine\.yaml.*{message}"):
        load(text)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'default'"):
        load_protocol("defualt")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml"):
        load_protocol(tmp_path / "absent.yaml")
