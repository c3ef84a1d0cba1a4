"""What in a scenario needs individuals, because counts have no history."""

from __future__ import annotations

import sys
from typing import NamedTuple

from abm.errors import InputError
from abm.model.changes.callbacks import Allowed
from abm.model.history import evolving, kept
from abm.model.mutation import trait_range
from abm.model.resolve import BORN, TraitKey
from abm.model.spec import AGE, Spec

MOST_DELAYS_AT_ONCE = 256
"""Per head. More of them ending at one instant stop the run, for this reason:"""
ENDLESS_DELAYS = "delays of 0 set one another off for ever at one instant. Make one of them longer"


class History(NamedTuple):
    """A field, what it asks for, and how to do without it."""

    path: str
    what: str
    instead: str


def timed_lives(spec: Spec) -> list[History]:
    """Ages and delays."""
    stages = 'let individuals pass through stages at a rate, with "becomes"'
    found = [History(path, "ages", stages) for path in dict.fromkeys(spec.ages.values())]
    return found + [
        History(f"events.{each.name}.after", 'delays ("after")', "give the event a rate")
        for each in spec.events
        if each.after is not None
    ]


def histories(spec: Spec, *, only_differences: bool = False) -> list[History]:
    """With `only_differences`, not a `keeps` between populations that declare the same value."""
    found = timed_lives(spec) + [
        History(f"populations.{each.name}.{trait}", "drawn traits", "give the trait a number")
        for each in spec.populations
        for trait in each.draws
    ]
    for event in spec.events:
        values = [
            {spec.populations[index].traits[trait] for index in ends}
            for *ends, trait in kept(spec, event)
        ]
        if any(len(each) > 1 or not only_differences for each in values):
            what = 'traits that individuals keep ("keeps")'
            instead = "declare each strategy's stages as populations"
            found.append(History(f"events.{event.name}.keeps", what, instead))
    return found


def unlike(spec: Spec) -> str:
    """Why a population's members differ, if they do. It completes "There is no such value ..."."""
    for each in histories(spec, only_differences=True)[:1]:
        return f"for {each.what}, as in {each.path}"
    return "where traits mutate" * bool(evolving(spec))


def allowed_delay(event: str) -> Allowed:
    rule = "a delay must be finite and not negative"
    return Allowed(f"events.{event}.after", rule, 0, sys.float_info.max)


def allowed_draw(spec: Spec, key: TraitKey) -> Allowed:
    """For one of `System.draws`."""
    path = f"populations.{spec.names[key[0]]}"
    if key[1] == BORN:
        rule = "an age must be finite and not negative"
        return Allowed(f"{path}.{AGE}", rule, 0, sys.float_info.max)
    low, high = trait_range(spec, key)
    return Allowed(f"{path}.{key[1]}", f"it must be within [{low:g}, {high:g}]", low, high)


def require_alike(spec: Spec, what: str = "this theory") -> None:
    """For whatever takes a population's members to be alike."""
    for each in histories(spec, only_differences=True)[:1]:
        raise InputError(
            f"{spec.locate(each.path)}: {what} follows densities alone, so it cannot take "
            f"{each.what}. Use abm run, or {each.instead}."
        )
