"""Files as people save them, and Python data as people hold it."""

from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import abm
from tests.command_line import described

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n", "\x85", "\u2028"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(edited, refusal, encoding, end):
    assert edited("\n", end, encoding=encoding) == edited()
    assert refusal("r * p", "r * q", "\n", end, encoding=encoding).startswith("my.toml:18: ")


def test_windows_1252(edited):
    changes = (
        "Křivan's",
        "Müller’s",
        "hidden^2",
        "hidden²",
        "r * p",
        "r\xa0×\xa0p",
        "1 - p",
        "1 – p",
    )
    loaded = edited(*changes, "\n", "\r\n", encoding="cp1252")
    assert loaded.title == "Müller’s prey"
    for part in ("equations", "definitions"):
        assert described(loaded)[part] == described(edited())[part]


@pytest.mark.parametrize(
    "change",
    [
        (" = ", "\xa0=\u202f"),
        (" = ", "\t=\t"),
        ("\n", "  \n"),
        ("K = 4\n", "K = 4"),
        ("K = 4\n", "K = 4\n\x1a"),
        ("d = 0.5", "d = 5e−1"),
        ("d = 0.5", "\u200bd = 0.5"),
        ("# births", "# pasted\u2028from a paper"),
    ],
)
def test_typography_outside_formulas(edited, change):
    assert edited(*change) == edited()


def test_a_stray_byte_leaves_the_rest_as_utf_8(edited):
    clean = edited("r = 1.5", "λ = 1.5", "r * p", "λ * p")
    Path("my.toml").write_bytes(Path("my.toml").read_bytes() + b"# caf\xe9")
    assert abm.load("my.toml") == clean


def test_another_code_page_is_named_as_the_cause(refusal):
    assert "save it as UTF-8" in refusal("Křivan", "Krivan", "r = 1.5", "λ = 1.5", encoding="gbk")


def test_an_empty_file(tmp_path):
    (tmp_path / "my.toml").write_bytes(b"\xef\xbb\xbf\n")
    with pytest.raises(abm.InputError, match="the file is empty"):
        abm.load(tmp_path / "my.toml")


def test_greek_keys_need_no_quotes(edited):
    assert edited("r = 1.5", "λ1 = 1.5", "r * p", "λ1 * p").parameters["λ1"] == 1.5


def test_an_accent_may_be_a_letter_of_its_own(edited):
    assert edited("r = 1.5", "e\u0301 = 1.5", "r * p", "é * p").parameters["é"] == 1.5


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("r = 1.5", "r = 1,5", 4, "decimal comma"),
        ("r = 1.5", "r = 1·5", 4, "point on the line"),
        ("r = 1.5", "r = .5", 4, "0.5 for .5"),
        ("r = 1.5", "r = 5.", 4, "digit after its point"),
        ("r = 1.5", "r = 1 000", 4, "spaces"),
        ("r = 1.5", "r = 5%", 4, "fraction"),
        ("r = 1.5", "r = 1.5×10⁻³", 4, "2.5e-3"),
        ("r = 1.5", "r = 3/2", 4, "plain number"),
        ("r = 1.5", "r: 1.5", 4, '"="'),
        ("r = 1.5", "r =", 4, "missing"),
        ("title =", "```toml\ntitle =", 1, "code block"),
        ("K = 2", "r = 2", 5, "twice"),
        ("p = 0.5 }", "p = 0,5 }", 32, "decimal comma"),
        ("[0, 1]", "[0, 0,5]", 9, "decimal comma"),
        ('"r * p"', "“r * p”", 18, "curly quotes"),
        ('"r * p"', '"r * p', 18, "not closed"),
        ('"r * p"', "r * p", 18, "needs quotes"),
        ("dies = true", "dies = True", 24, "lower case"),
        ("[species.predator]", "[species.prey]", 11, "twice"),
    ],
)
def test_what_is_ambiguous_names_its_cause_and_line(refusal, old, new, line, cause):
    message = refusal(old, new)
    assert message.startswith(f"my.toml:{line}: ")
    assert cause in message


def test_several_slips_of_syntax_are_reported_together(refusal):
    lines = refusal("r = 1.5", "r = 1,5", "d = 0.5", "d = .5").split("\n")
    assert [line.split(":")[1] for line in lines] == ["4", "6"]


@pytest.mark.parametrize(
    "content", [b"PK\x03\x04\0\0", b"{\\rtf1 title}", b"\xff\xfe\0", b"\x81\x8d"]
)
def test_other_kinds_of_file(tmp_path, content):
    (tmp_path / "my.toml").write_bytes(content)
    with pytest.raises(abm.InputError, match="not a plain text file"):
        abm.load(tmp_path / "my.toml")


def test_numbers_and_paths_of_any_type(edited):
    clean = edited()
    data = clean.to_dict()
    data["parameters"] = {"r": np.float32(1.5), "K": Decimal(2), np.str_("d"): Fraction(1, 2)}
    data["species"]["prey"]["traits"]["p"] = np.array([0, 1])
    data["populations"]["mutant"] |= {"count": np.int64(1), "mutant": np.True_}
    data["interventions"] = tuple(data["interventions"])
    assert abm.Scenario(data) == clean == abm.load(Path("my.toml"))
    assert type(clean.set({"K": np.float64(3)}).to_dict()["parameters"]["K"]) is float


def test_data_that_contains_itself():
    data = {}
    data["run"] = data
    with pytest.raises(abm.InputError, match="nest deeper"):
        abm.Scenario(data)
