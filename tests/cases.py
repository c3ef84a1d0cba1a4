"""Small scenarios with known answers, and a way to compare results, for the commands' tests."""

import pandas as pd

from tests.sampling import births, deaths, model


def lineage(birth=2, death=1, count=1, until=100, **tables):
    """Mutants that do not interact. One reaches n with chance (1 - q) / (1 - q^n), q = d / b."""
    return model(
        {"birth": births("b"), "death": deaths("d")},
        {"x": {"count": count, "mutant": True}},
        until=until,
        parameters={"b": birth, "d": death},
        **tables,
    )


def logistic(size=10, until=50, points=11):
    events = {"birth": births(2), "death": deaths("1 + x")}
    return model(events, {"x": {"density": 1}}, size=size, until=until, points=points)


def tables(result):
    members = {name: getattr(result, name, None) for name in dir(result)}
    return {name: each for name, each in members.items() if isinstance(each, pd.DataFrame)}


def assert_same(result, other):
    assert result.to_dict() == other.to_dict()
    ours, theirs = tables(result), tables(other)
    assert ours.keys() == theirs.keys() >= {"summary"}
    for name, table in ours.items():
        pd.testing.assert_frame_equal(table, theirs[name], check_exact=True)
