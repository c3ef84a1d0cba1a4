import re

import numpy as np
import pandas as pd
import pytest

import abm
from abm.results.newick import newick


def table(parent, born, died):
    columns = {"parent": pd.array(parent, "Int32"), "born": born, "died": np.array(died, float)}
    return pd.DataFrame({"replicate": 0, "id": range(len(born)), "population": "x", **columns})


FAMILY = table(
    parent=[None, None, 0, 1, 0, 2, 4],
    born=[0, 0, 1, 1.5, 2, 3, 4],
    died=[None, 2, 3.5, 2.5, 4.5, None, None],
)


def test_lines_without_survivors_are_pruned():
    assert newick(FAMILY, 0, 5) == "(((x_0:3.0,x_6:3.0):1.0,x_5:4.0):1.0);"


def test_an_earlier_time_has_its_own_survivors():
    assert newick(FAMILY, 0, 1.75) == "((x_0:0.75,x_2:0.75):1.0,(x_1:0.25,x_3:0.25):1.5);"


def test_no_survivors_make_an_empty_tree():
    assert newick(table([None], [0], [1]), 0, 2) == newick(FAMILY[:0], 0, 2) == ";"


def test_an_unknown_replicate_is_refused():
    with pytest.raises(abm.InputError, match="no replicate 3"):
        newick(FAMILY, 3, 5)


def test_a_deep_tree_needs_no_recursion():
    depth = 20_000
    text = newick(table([None, *range(depth)], range(depth + 1), [None] * (depth + 1)), 0, depth)
    assert text.count("(") == text.count(")") == depth + 1


def test_a_simulated_tree_ends_at_every_survivor():
    scenario = abm.load("refuge", preset="evolving").set({"run.size": 60, "run.until": 30})
    result = abm.run(scenario, replicates=2, seed=1, lives=True, theory=False)
    lives = result.individuals
    heights, tips = [[]], []
    for mark, label, length in re.findall(r"([()]?)(\w*)(?::([^,)]+))?", result.newick(1)):
        if mark == "(":
            heights.append([])
        if label:
            tips.append(label)
            heights[-1].append(float(length))
        if mark == ")":
            below = heights.pop()
            assert below == pytest.approx([below[0]] * len(below))
            heights[-1].append(below[0] + float(length or 0))
    alive = lives[(lives["replicate"] == 1) & lives["died"].isna()]
    assert sorted(tips) == sorted(f"{row.population}_{row.id}" for row in alive.itertuples())
    assert heights == [[pytest.approx(30)]]


@pytest.mark.parametrize("start", [-5, 2000])
def test_the_root_is_at_the_start_of_the_run(start):
    tables = {
        "species": {"x": {}},
        "events": {"birth": {"actor": "x", "rate": 1e-12, "offspring": 1}},
        "populations": {"x": {"count": 2}},
        "run": {"start": start, "until": start + 3},
    }
    assert abm.run(tables, method="agents", seed=1).newick() == "(x_0:3.0,x_1:3.0);"
