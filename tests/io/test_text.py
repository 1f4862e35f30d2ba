import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.io.text import parse_number, read_json, read_numbers, read_table, write_table

CLEAN = "x\ty\n-1.5\tn/a\n2\t3\n"


def saved(tmp_path, content):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\t\n\t\n"),
        CLEAN.replace("\t", ","),
        CLEAN.replace("\t", ";").replace(".", ","),
        CLEAN.replace("-", "\u2212").replace("n/a", " N/A "),
        "My table\t\n\n" + CLEAN,
    ],
)
def test_saved_forms_give_the_same_numbers(tmp_path, content):
    table = read_numbers(saved(tmp_path, content))
    np.testing.assert_equal(table, {"x": np.array([-1.5, 2]), "y": np.array([np.nan, 3])})


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("x\ty\n\n1\t2 s\n", "Line 3, column y"),
        ("x\ty\n1,500\t2\n", "Line 2, column x"),
        ("x,y\n1,5,2\n", "Line 2 does not fit"),
        ("x\ty\n1\t2\n3\n", "Line 3 does not fit"),
        ("x\tx\n1\t2\n", "Two columns"),
        (b"PK\x03\x04\x00", "not plain text"),
        ("", "empty"),
    ],
)
def test_faults_in_tables_are_named(tmp_path, content, named):
    with pytest.raises(StereoError, match=named):
        read_numbers(saved(tmp_path, content))


def test_an_unclosed_quote_swallows_no_rows(tmp_path):
    assert read_table(saved(tmp_path, 'x\ty\n1\t"a\n2\tb\n')).columns["x"] == ("1", "2")


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1_000", "1,5", ""])
def test_only_finite_plain_numbers_are_numbers(text):
    assert parse_number(text) is None


def test_formulas_are_defused_and_labels_are_untouched(tmp_path):
    row = ["=1+1", "@x", "-near", "-3", "z=-1.5", -1 / 3, None, float("nan"), np.int64(4)]
    path = write_table(tmp_path / "t.tsv", list("abcdefghi"), [row])
    written = path.read_text().splitlines()[1]
    assert written == "'=1+1\t'@x\t'-near\t-3\tz=-1.5\t-0.33333333\tn/a\tn/a\t4"


@given(st.lists(st.text("'=+-@\"\t\n ,;1ax", min_size=1).map(str.strip).filter(bool), min_size=1))
def test_text_reads_back(tmp_path_factory, cells):
    path = tmp_path_factory.getbasetemp() / "round.tsv"
    for header in (["one"], ["one", "two"]):
        write_table(path, header, [[cell] * len(header) for cell in cells])
        assert read_table(path).columns["one"] == tuple(cells)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ('{\n"a": 1,\n}', "line [23]"),
        ('{"a": 1, "a": 2}', "two different values"),
        ("[1]", "not an object"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_faults_in_json_are_named(tmp_path, content, named):
    with pytest.raises(StereoError, match=named):
        read_json(saved(tmp_path, content))


def test_a_missing_file_has_its_own_code(tmp_path):
    with pytest.raises(StereoError) as caught:
        read_json(tmp_path / "absent.json")
    assert caught.value.problem.code == ExitCode.MISSING
