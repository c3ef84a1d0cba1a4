"""Formulas, from text to expression graphs. Nothing here evaluates text as Python."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import cache, lru_cache, reduce
from itertools import accumulate

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from abm import limits
from abm.errors import InputError
from abm.expressions.graph import Expr, const, evaluate, node, var, walk
from abm.problems import shown, suggestion

DRAW = "random"
"""The kind of variable that stands for a fresh uniform number."""

_GRAMMAR = r"""
?either: both | either "or" both -> either
?both: negation | both "and" negation -> both
?negation: comparison | "not" negation -> negation
?comparison: terms (COMPARE terms)*
?terms: factors | terms (PLUS | MINUS) factors -> binary
?factors: signed | factors (TIMES | OVER) signed -> binary
?signed: power | MINUS signed -> negative | "+" signed
?power: atom | atom POWER signed -> binary
?atom: NUMBER -> number
    | NAME -> name
    | NAME "." NAME -> member
    | NAME "(" (either ("," either)*)? ")" -> call
    | "(" either ")"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
POWER.2: "^" | "**"
COMPARE: /[<>]=?|[=!]=/
NUMBER: /[0-9]+(_[0-9]+)*(\.[0-9]*)?([eE][-+]?[0-9]+)?/
NAME: /[^\x00-\x40\x5b-\x5e\x60\x7b-\x7f][^\x00-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f]*/
%ignore " "
"""

_BINARY = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "**": "pow"}
_ARGUMENTS = {
    **dict.fromkeys(["abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "floor"], ("x",)),
    "mod": ("x", "y"),
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "if": ("test", "yes", "no"),
    "clip": ("x", "low", "high"),
    "min": ("a", "b"),
    "max": ("a", "b"),
    "sum": ("group", "formula"),
    "mean": ("group", "formula"),
    "fitness": ("population",),
    "tally": ("event",),
    **dict.fromkeys(["there", "everywhere"], ("formula",)),
}
_OTHER_SPELLINGS = {
    "ln": "log(x)",
    "pow": "x^y",
    "ifelse": "if(test, yes, no)",
    "ceil": "-floor(-x)",
    "round": "floor(x + 0.5)",
}
_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", ""),
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
    }
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_REMEDIES = {
    "=": "To compare, write ==.",
    "&": 'Write "and".',
    "|": 'Write "or", or abs(x) for an absolute value.',
    "!": 'Write "not".',
    "%": "Write a share as a fraction, such as 0.05, and a remainder as mod(x, y).",
    "√": "Write sqrt(x).",
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys("“”‘’„", "Remove the curly quotes."),
    **dict.fromkeys("\"'", "Remove the inner quotes."),
}
DECIMAL_COMMA = "Write decimals with a point (0.5), and large numbers without commas."


def tidy(text: str) -> str:
    """The text with typographic signs, superscripts and odd spaces in their plain forms."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_SIGNS)
        text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: "^" + m[0].translate(_RAISED) + " ", text)
    return " ".join(text.split())


def raised_point(text: str) -> str | None:
    """Digits such as 2·5, which some journals print for 2.5. A factor as in 2·10^3 is not one."""
    found = re.search(r"(?<![\w.^])[0-9]+·(?!10 ?(?:\^|\*\*|[⁻⁺⁰¹²³⁴-⁹]))[0-9]++(?!\.)", text)
    return found[0] if found else None


def _check_ambiguities(text: str) -> None:
    """Refuse what would parse, but probably not as it was meant."""
    if (digits := raised_point(text)) and re.match("0·|.*·0", digits):
        raise InputError(
            f"{shown(digits)} has a raised decimal point. Write {digits.replace('·', '.')}."
        )
    if found := re.search("[⁰¹²³⁴-⁹][⁻⁺]", text):
        raise InputError(f"the exponent {shown(found[0])} needs brackets, as in x^(2 - 1).")
    # Only min and max take any number of arguments, so only there can a decimal comma pass.
    calls: list[tuple[bool, list[int], int]] = []
    for found in re.finditer(r"(\b(?:min|max)\s*)?\(|[,)]", text):
        if found[0] == "," and calls:
            calls[-1][1].append(found.start())
        elif found[0].endswith("("):
            calls.append((bool(found[1]), [], found.end()))
        elif calls:
            extreme, commas, start = calls.pop()
            if extreme and len(commas) > 1:
                _check_commas(text, commas, text[start : found.start()])


def _check_commas(text: str, commas: list[int], arguments: str) -> None:
    if re.fullmatch(r"[-0-9.,]*", arguments):  # as in max(1,2,3)
        return
    for place in commas:
        before = re.search(r"(?<![\w.])[0-9]+$", text[max(place - 30, 0) : place])
        if before and (after := re.match("[0-9]+", text[place + 1 : place + 30])):
            raise InputError(
                f'"{before[0]},{after[0]}" may have a decimal comma. Write {before[0]}.{after[0]}, '
                "or put a space after the comma."
            )


def _depths(text: str) -> list[int]:
    return list(accumulate((c == "(") - (c == ")") for c in text))


def split_commas(text: str) -> list[str]:
    """The parts between those commas that are outside parentheses."""
    cuts = [i for i, depth in enumerate(_depths(text)) if depth <= 0 and text[i] == ","]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _stray(character: str) -> InputError:
    remedy = _REMEDIES.get(character, "Remove it, or write it with + - * / ^.")
    return InputError(f"a formula cannot contain {shown(character)}. {remedy}")


def _identifier(token: Token) -> str:
    name = str(token)
    if not name.isidentifier():
        raise _stray(next((c for c in name if not f"_{c}".isidentifier()), name[0]))
    return name


def _compare(left: Expr, sign: str, right: Expr) -> Expr:
    if sign in ("==", "!="):
        equal = node("eq", left, right)
        return equal if sign == "==" else node("not", equal)
    op = "ge" if sign.endswith("=") else "gt"
    return node(op, left, right) if sign.startswith(">") else node(op, right, left)


def _check_call(function: str, given: int) -> None:
    if function in _OTHER_SPELLINGS:
        raise InputError(f'unknown function "{function}". Write {_OTHER_SPELLINGS[function]}.')
    if function.lower() == "optimal":
        raise InputError('"optimal" must be a trait\'s whole value, as in u = "optimal(lag=1)".')
    if function not in _ARGUMENTS:
        raise InputError(
            f"unknown function {shown(function)}. {suggestion(function, _ARGUMENTS)} "
            "To multiply, put * before the bracket."
        )
    wanted = _ARGUMENTS[function]
    if given < len(wanted) or (given > len(wanted) and function not in ("min", "max")):
        hint = " Is one of the commas a decimal comma?" if given > len(wanted) else ""
        raise InputError(
            f"{function} takes {len(wanted)} argument{'s' * (len(wanted) > 1)}, not {given}. "
            f"Write {function}({', '.join(wanted)}).{hint}"
        )


def _drawn(function: str, first: Expr, second: Expr, place: int) -> Expr:
    """In terms of uniform numbers, which their place in the text tells apart."""
    share, angle = (var(DRAW, (place, number)) for number in range(2))
    if function == "uniform":
        return first + (second - first) * share
    radius = node("sqrt", -2 * node("log", share))  # Box and Muller 1958
    return first + second * radius * node("cos", 2 * math.pi * angle)


@v_args(inline=True)
class _Builder(Transformer):
    def number(self, token: Token) -> Expr:
        if math.isinf(float(token)):
            raise InputError(f"the number {shown(str(token))} is too large. Keep below 1e308.")
        return const(float(token))

    def name(self, token: Token) -> Expr:
        if token == "victim":
            raise InputError('"victim" needs a trait after it, as in victim.p.')
        return node("name", data=_identifier(token))

    def member(self, owner: Token, trait: Token) -> Expr:
        group, name = _identifier(owner), _identifier(trait)
        if group != "victim":
            raise InputError(
                f'only "victim" can come before a dot, not {shown(group)}. The actor\'s trait is '
                "its bare name, a group's is mean(group, trait), and a group's density is its name."
            )
        return node("victim", data=name)

    def call(self, token: Token, *args: Expr) -> Expr:
        function = _identifier(token)
        _check_call(function, len(args))
        if function == "tally":
            if args[0].op != "name":
                raise InputError("tally(...) takes the name of an event, in letters, digits and _.")
            return node(function, data=args[0].data)
        if function in ("sum", "mean", "fitness"):
            if args[0].op != "name":
                wanted = "population" if function == "fitness" else "species or population"
                raise InputError(f"{function}(...) must begin with the name of a {wanted}.")
            return node(function, *args[1:], data=args[0].data)
        if function in ("uniform", "normal"):
            return _drawn(function, args[0], args[1], token.start_pos or 0)
        if function == "clip":
            return node("min", node("max", args[0], args[1]), args[2])
        if function in ("min", "max"):
            return reduce(lambda a, b: node(function, a, b), args)
        return node(function, *args)

    def binary(self, left: Expr, sign: Token, right: Expr) -> Expr:
        return node(_BINARY[sign], left, right)

    def negative(self, _: Token, operand: Expr) -> Expr:
        return node("neg", operand)

    def comparison(self, *parts: Expr) -> Expr:
        tests = map(_compare, parts[:-1:2], map(str, parts[1::2]), parts[2::2])
        return reduce(self.both, tests)

    def negation(self, operand: Expr) -> Expr:
        return node("not", operand)

    def both(self, left: Expr, right: Expr) -> Expr:
        return node("and", left, right)

    def either(self, left: Expr, right: Expr) -> Expr:
        return node("or", left, right)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="either", parser="lalr", lexer="basic", transformer=_Builder())


def _explain(text: str, token: Token) -> InputError:
    """Why the parser could not take this token."""
    if token.type == "$END":
        return InputError(f"the formula ends too soon, after {shown(text[-20:])}.")
    start = token.start_pos or 0
    before, after = text[:start], text[start:]
    near = shown(text[max(start - 15, 0) : start + 15])
    if token.type == "NAME":
        _identifier(token)
    if token == "," and before[-1:].isdigit() and after[1:2].isdigit():
        return InputError(f"{near} has a decimal comma. {DECIMAL_COMMA}")
    if token == "." and (digits := re.match(r"\.[0-9]{1,20}", after)):
        return InputError(f"a number needs a digit before its point. Write 0{digits[0]}.")
    last = re.search(r"([\w.]+|\)) ?$", before[-40:])
    if last and token.type in ("NAME", "NUMBER", "LPAR") and last[1] not in ("and", "or", "not"):
        product = shown(f"{last[1]}*{token}")
        return InputError(f"an operator is missing in {near}. To multiply, write {product}.")
    return InputError(f"{shown(str(token))} is out of place in {near}.")


@lru_cache(maxsize=2**16)
def parse(text: str) -> Expr:
    """The formula's graph, with its names unresolved. Raises InputError, without a location."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, above the limit of "
            f"{limits.FORMULA_LENGTH:,}. Move parts of it to [environment]."
        )
    typed, text = text, tidy(text)
    if not text:
        raise InputError("the formula is empty.")
    depths = _depths(text)
    if max(depths) > limits.FORMULA_NESTING:
        raise InputError(
            f"brackets nest {max(depths)} deep, above the limit of {limits.FORMULA_NESTING}. "
            "Move parts of the formula to [environment]."
        )
    if min(depths) < 0 or depths[-1]:
        lone, partner = (")", "(") if min(depths) < 0 else ("(", ")")
        raise InputError(f'a "{lone}" in {shown(text)} has no matching "{partner}".')
    _check_ambiguities(typed)
    try:
        return _parser().parse(text)  # type: ignore[return-value]  # the builder makes an Expr
    except UnexpectedCharacters as error:
        raise _stray(error.char) from None
    except UnexpectedToken as error:
        raise _explain(text, error.token) from None


def value_of(formula: Expr, names: dict[str, float]) -> float | None:
    """The formula's value, or None if it reads anything but these names."""
    values = {}
    for part in walk([formula]):
        if part.op == "name" and part.data in names:
            values[part] = names[part.data]
        elif part.op != "const" and (
            not part.args or part.op in ("sum", "mean", "there", "everywhere")
        ):
            return None
    return float(evaluate([formula], values)[0])
