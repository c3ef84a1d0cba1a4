import math

import pytest

import abm
from abm import limits
from abm.expressions.parser import parse, value_of

NAMES = {"x": 3.0, "y": 2.0, "e": 5.0, "notch": 7.0, "a1": 4.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/2", 0.5),
        ("3^2", 9),
        ("-3^2", -9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2 * -x ** 2", -18),
        ("8 / 4 / 2", 1),
        ("8 - 4 - 2", 2),
        ("100000 * 100000 * 100000 * 100000", 1e20),
        ("2e-3 + e", 5.002),
        ("1_000", 1000),
        ("1 < y < x", 1),
        ("x > y > 2", 0),
        ("(x != y) + (x == 3) + (x <= 3)", 3),
        ("not x > 5 and y or 0", 1),
        ("1 or 0 and 0", 1),
        ("notch", 7),
        ("if(x > y, 1, 0/0)", 1),
        ("max(1,2,3) + min(x, 0, 5) + max(0,5*x) + max(a1,2,x)", 22),
        ("clip(x, 0, 1) + abs(-y)", 3),
        ("floor(2.7) + floor(-0.5)", 1),
        ("mod(-1, 3) + 10 * mod(1, -3) + mod(5.5, 2)", -16.5),
        ("log(exp(2)) + sqrt(9) + sin(0) + cos(0) + tanh(0)", 6),
        ("1/0", math.inf),
        ("exp(1000)", math.inf),
        ("x −\xa0y", 1),
        ("x × y · 2 ÷ 4", 3),
        ("x² + y³", 17),
        ("−x²", -9),
        ("(x + y)²/5", 5),
        ("2·10⁻³ + 2·10^2 + a1·2 + 2·0.5", 209.002),
        ("x ≥ 3", 1),
        ("x +\n  y", 5),
    ],
)
def test_arithmetic_is_the_mathematician_s(text, expected):
    assert value_of(parse(text), NAMES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", '"2*x"'),
        ("2 (x + 1)", "operator is missing"),
        ("(x)(y)", "operator is missing"),
        ("x y", '"x*y"'),
        ("x(1 - y)", "put * before"),
        (".5 * x", "Write 0.5"),
        ("0,5 * x", "decimal comma"),
        ("exp(0,5)", "decimal comma"),
        ("min(x, 0,5)", "decimal comma"),
        ("max(1,5 * x, y)", "decimal comma"),
        ("0·5 * x", "Write 0.5"),
        ("1·05", "Write 1.05"),
        ("x²⁻¹", "needs brackets"),
        ("“x”", "curly quotes"),
        ("x = 1", "=="),
        ("x && y", '"and"'),
        ("5%", "fraction"),
        ("[x + 1]", "round brackets"),
        ("√x", "sqrt"),
        ("ln(x)", "log(x)"),
        ("Exp(x)", "Letter case"),
        ("if(x, 1)", "3 arguments"),
        ("(x + 1", "no matching"),
        ("x +", "ends too soon"),
        (" ", "empty"),
        ("1e999", "too large"),
        ("prey.p", "mean(group, trait)"),
        ("sum(1, x)", "species or population"),
        ("(" * 101 + "x" + ")" * 101, "limit of 100"),
        ("x+" * limits.FORMULA_LENGTH + "x", "limit of 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(abm.InputError) as caught:
        parse(text)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('made').touch()",
        "open('made', 'w')",
        "x.__class__",
        "(lambda: 1)()",
        "1; import os",
        "[x for x in y]",
        "x if y else 1",
        "eval(x)",
    ],
)
def test_python_is_not_a_formula(refusal, tmp_path, text):
    assert refusal("r * p", text).startswith("my.toml:18: events.birth.rate: ")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "text", ["-" * 20_000 + "x", "+".join(["x"] * 20_000), "x" + "^1" * 20_000], ids=len
)
def test_long_formulas_need_no_recursion(text):
    assert value_of(parse(text), NAMES) in (3, 60_000)


def test_a_raised_dot_between_digits_warns(edited):
    with pytest.warns(abm.ModelWarning, match=r'my.toml:18: .*"2·5" is read as a product'):
        edited("r * p", "2·5 * r * p")
