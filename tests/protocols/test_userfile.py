import unicodedata
from typing import Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from protocols import InputError, Protocol
from protocols.userfiles import yaml_tree
from protocols.userfiles.userfile import UserModel, YamlFile, load_yaml, read_yaml
from protocols.userfiles.usertext import UserText


class Item(UserModel):
    serial: str | None = None
    rate: float = 1
    kind: Literal["reference", "test"] = "test"


class Tray(UserModel):
    name: str = ""
    operator: str | None = "nobody"
    serials: tuple[str, ...] = ()
    rates: tuple[float, ...] = ()
    items: tuple[Item, ...] = ()
    spare: Item | None = None


def parse_yaml(text, name):
    return YamlFile(UserText(text, name))


@pytest.fixture(autouse=True, params=["libyaml", "python"])
def _both_parsers(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(yaml_tree, "_LOADER", yaml.BaseLoader)


def tray(text):
    return parse_yaml(text, "tray.yaml").validate(Tray)


def saved(tmp_path, data):
    path = tmp_path / "tray.yaml"
    path.write_bytes(data)
    return path


def test_scalars_stay_as_typed():
    typed = ("0012", "1e5", "NO", "null", "~", "1:30", "0x1F", "2026-01-02", "1,5", "1.50")
    assert tray("serials:\n" + "".join(f"- {s}\n" for s in typed)).serials == typed


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = unicodedata.normalize("NFD", "name:\xa0Zoë\nrates: [2]\n").replace("\n", line_end)
    assert load_yaml(saved(tmp_path, text.encode(encoding)), Tray) == Tray(name="Zoë", rates=(2,))


def test_a_code_page_is_harmless_in_a_comment_and_never_guessed_in_a_value(tmp_path):
    assert load_yaml(saved(tmp_path, "name: a  # 25 °C".encode("cp1252")), Tray).name == "a"
    legacy = "rates: []\nname: Иван".encode("cp1251")
    with pytest.raises(InputError, match=r"line 2: .*unknown encoding.*# encoding:"):
        load_yaml(saved(tmp_path, legacy), Tray)
    assert load_yaml(saved(tmp_path, b"# encoding: cp1251\n" + legacy), Tray).name == "Иван"


def test_null_is_none_only_where_the_model_takes_none():
    assert tray("name: null\noperator: null\nspare:\n") == Tray(name="null", operator=None)
    assert tray("operator: 'null'").operator == "null"


def test_decimal_commas():
    read = tray("name: 0,5\nrates:\n- 0,5\n- \u22122,25\nspare: {rate: 1,25, serial: a}")
    assert read == Tray(name="0,5", rates=(0.5, -2.25), spare=Item(rate=1.25, serial="a"))
    assert tray("rates: [1,2,3]").rates == (1, 2, 3)


def test_aliases_and_merges():
    read = tray("items:\n- &a {serial: x, rate: 2}\n- *a\n- {<<: *a, serial: y}")
    assert [(item.serial, item.rate) for item in read.items] == [("x", 2), ("x", 2), ("y", 2)]


def test_the_line_of_any_key():
    file = parse_yaml("name: a\nitems:\n  - serial: x\n\n  - serial: y\n    rate: 2\n", "f")
    places = [("items",), ("items", 0), ("items", 1, "rate"), ("items", 1, "absent")]
    assert [file.line(*keys) for keys in places] == [2, 3, 6, 5]
    assert str(file.error(("items", 1), "no")) == "f, line 5: no"


BOMB = "a0: &a0 [x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)
LADDER = "a0: &a0 []\n" + "".join(f"a{i}: &a{i} [*a{i - 1}]\n" for i in range(1, 300))
REFUSALS = {
    "name: a\nitems:\n- serail: x": "line 3: unknown key 'serail'. Did you mean 'serial'?",
    "NAME: a": "Did you mean 'name'?",
    "spare: {zzz: 1}": "The keys here are: serial, rate, kind.",
    "items:\n- kind: tset": "items[1].kind: should be 'reference' or 'test', not 'tset'. Did",
    "name: a\n\nname: b": "line 3: 'name' is given twice, first on line 1",
    "spare:\n  rate: 1,800": "'1,800' may mean 1.800 or 1800",
    "spare: {rate: 1,800}": "'1,800' may mean 1.800 or 1800",
    "rates: [0,5, 1,5]": "0,5 may be one number or two",
    "spare:\n  rate: 5 A": "line 2: spare.rate: expected a number, with no unit, not '5 A'",
    "spare:\n  rate: nan": "finite",
    "spare:\n  rate:": "line 2: spare.rate has no value",
    "- a": "expected keys and values",
    "spare:\n\trate: 1": "Indent with spaces",
    "```yaml\nname: a\n```": "Remove the ``` lines",
    'name: "C:\\Users"': "single quotes",
    "name: a\noperator: \x00": "line 2: not valid YAML: it holds the control character",
    "name: !!python/object/apply:os.getcwd []": "not supported",
    "name: a\n---\nname: b": "line 3: a second document",
    "name: {{serial}}": "a key must be text",
    "# nothing": "is empty",
    "a: &a [*a]": "names no finished anchor",
    "[" * 200_000: "limit of 32 levels",
    LADDER: "limit of 32 levels",
    BOMB: "limit of 200,000 values",
    f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 100}]": "8,000,000 characters",
}


@pytest.mark.parametrize(("text", "message"), REFUSALS.items(), ids=range(len(REFUSALS)))
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError) as refusal:
        tray(text)
    assert message in str(refusal.value)


def test_a_misspelt_key_is_named_before_the_one_it_leaves_missing():
    with pytest.raises(InputError, match=r"line 3: unknown key 'duration'.*'duration_s'"):
        parse_yaml("steps:\n- c_rate: 1\n  duration: 60", "p").validate(Protocol)


def test_files_that_cannot_be_read(tmp_path):
    for path, cause in [
        (tmp_path / "absent.yaml", "no such file"),
        (tmp_path, "folder"),
        (saved(tmp_path, b"#" * 4_000_001), "limit of 4 MB"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_yaml(path)


@given(
    st.recursive(
        st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text("ab 0:"), inner),
        max_leaves=10,
    )
)
def test_whatever_yaml_writes_is_read_back(value):
    assert parse_yaml(yaml.safe_dump({"key": value}), "f").data == {"key": value}


@given(st.lists(st.sampled_from([*"[]{}:,-&*!|'\"#\n\t ?", "name", "rates", "1", "<<", ": "])))
def test_any_text_is_read_or_refused(parts):
    try:
        assert isinstance(tray("".join(parts)), Tray)
    except InputError as error:
        assert str(error).startswith("tray.yaml")


def test_the_first_of_several_merges_counts():
    merged = tray("<<: [{name: a}, {name: b, operator: c}]\n<<: {operator: d}")
    assert (merged.name, merged.operator) == ("a", "c")
