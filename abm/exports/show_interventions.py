"""An intervention in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from abm.expressions.parser import tidy
from abm.expressions.printing import number_text
from abm.model.spec import ADD, SET, SURVIVE, Amount, Intervention
from abm.scenario.decoding import flatten


def trigger(each: Intervention, table: Mapping[str, Any]) -> str:
    """`table` is the intervention as it was written."""
    if each.when is not None:
        return (
            f"{'the first time that' if each.once else 'whenever'} {tidy(table['when'])} turns true"
        )
    if each.rate is not None:
        rate = table["rate"]
        return (
            f"at random, at total rate {tidy(rate) if isinstance(rate, str) else number_text(rate)}"
        )
    if each.every is None:
        return f"at t = {', '.join(map(number_text, each.at))}"
    last = f" to {number_text(each.last)}" * (each.last < math.inf)
    return f"every {number_text(each.every)} from t = {number_text(each.at[0])}{last}"


def actions(each: Intervention, table: Mapping[str, Any]) -> Iterator[str]:
    fixed = {(e.verb, e.target): e.value for e in each.actions if isinstance(e.value, Amount)}
    for verb, heading in ((SET, "set"), (ADD, "add"), (SURVIVE, "survive")):
        for key, given in flatten(table.get(heading, {})):
            name, _, unit = (part.strip() for part in key.partition("."))
            if unit == "site":
                continue
            value = tidy(given) if isinstance(given, str) else number_text(given)
            if amount := fixed.get((verb, name)):
                value = f"count {amount.count:,}"
            elif unit:
                value = f"{unit} {value}"
            yield {
                SET: f"set {name} to {value}",
                ADD: f"add {value} to {name}",
                SURVIVE: f"each {name} survives with chance {value}",
            }[verb]
