"""What theory answers: a value, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

_Value = TypeVar("_Value")

SEVERAL_RESPONSES = (
    "In the mean field the best responses had several equilibria. "
    "The one that the middle of the traits' ranges leads to was played."
)


@dataclass(frozen=True)
class Prediction(Generic[_Value]):
    """`note` is a sentence for the user: why `value` is None, or what it assumes."""

    value: _Value | None
    note: str = ""
