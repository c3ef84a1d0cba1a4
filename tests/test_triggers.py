"""Interventions that repeat, wait for a condition or come at random, in every engine."""

import math
import re

import numpy as np
import pytest
from scipy.linalg import expm

import abm
from tests.sampling import (
    COMPILED,
    ENGINES,
    affordable,
    assert_estimate,
    assert_moments,
    assert_share,
    births,
    deaths,
    model,
    sample,
    simulate,
)

every_engine = pytest.mark.parametrize("engine", ENGINES)


def acted_on(*interventions, events=None, populations=None, **tables):
    events = {"death": deaths(0)} if events is None else events
    return model(events, populations or {"x": 0}, interventions=[*interventions], **tables)


def transfers(birth, period, kept, count):
    return acted_on(
        {"every": "period", "survive": {"x": "kept"}},
        events={"birth": births(birth)},
        populations={"x": 1},
        parameters={"period": period, "kept": kept},
        until=count * period,
    )


def lost_in_transfers(birth, period, kept, count):
    """One cell leaves a geometric number, which are thinned: a generating function, iterated."""
    alone, lost = math.exp(-birth * period), 0.0
    for _ in range(count):
        thinned = 1 - kept + kept * lost
        lost = alone * thinned / (1 - (1 - alone) * thinned)
    return lost


def cull(low, high, until=1):
    return acted_on(
        {"when": "x >= high", "set": {"x.count": "low"}},
        events={"birth": births(1)},
        populations={"x": {"count": "low"}},
        parameters={"low": low, "high": high},
        until=until,
        points=11,
    )


def culled_mean(low, high, until=1):
    counts = np.arange(low, high)
    rates = np.roll(np.diag(counts), 1, axis=1) - np.diag(counts)
    return expm(rates * until)[0] @ counts


def switching(swing, flip, count=5, until=2):
    return acted_on(
        {"rate": "flip", "set": {"spell": "-spell"}},
        events={"birth": births("1 + swing * spell"), "death": deaths(1)},
        populations={"x": count},
        parameters={"spell": 1, "swing": swing, "flip": flip},
        until=until,
    )


def switched_growth(swing, flip, until=2):
    return expm(until * np.array([[swing - flip, flip], [flip, -swing - flip]]))[0].sum()


def test_the_closed_forms_give_the_reference_values():
    assert lost_in_transfers(1, 3, 0.1, 4) == pytest.approx(0.455794, abs=1e-6)
    assert culled_mean(5, 8) == pytest.approx(5.887876, abs=1e-6)
    assert switched_growth(0.5, 0.5) == pytest.approx(1.808047, abs=1e-6)


@every_engine
def test_a_line_is_lost_in_serial_transfers(engine):
    found = sample(engine, transfers(2, 0.5, 0.4, 3), affordable(engine, 8000))
    assert_share(found[:, -1, 0] == 0, lost_in_transfers(2, 0.5, 0.4, 3))


@pytest.mark.parametrize("engine", COMPILED)
def test_extinction_under_the_reference_transfers(engine):
    assert_estimate(simulate(abm.extinction, engine, transfers(1, 3, 0.1, 4), 8000), 0.455794)


@every_engine
@pytest.mark.parametrize("limits", [(5, 8), (2, 9)])
def test_a_cull_comes_at_the_very_event(engine, limits):
    found = sample(engine, cull(*limits), affordable(engine, 6000))
    assert found.max() == limits[1] - 1
    assert_moments(found[:, -1, 0], culled_mean(*limits))


@every_engine
@pytest.mark.parametrize("weather", [(0.5, 0.5), (0.8, 2)])
def test_spells_switch_at_random(engine, weather):
    found = sample(engine, switching(*weather), affordable(engine, 6000))
    assert_moments(found[:, -1, 0], 5 * switched_growth(*weather))


@every_engine
def test_a_rate_follows_the_time_and_the_populations(engine):
    # Firings are Poisson given x, whose life is cut short at the rate 1.
    scenario = acted_on(
        {"rate": "6 * t * x", "add": {"marks.count": 1}},
        {"rate": "3 * t^2", "add": {"ticks.count": 1}},
        events={"death": deaths(1)},
        populations={"x": 1, "marks": 0, "ticks": 0},
    )
    found = sample(engine, scenario, affordable(engine, 6000))[:, -1]
    assert_moments(found[:, 1], 6 * (1 - 2 / math.e))
    assert_moments(found[:, 2], 1, 1)


@every_engine
def test_draws_are_fresh_at_each_firing(engine):
    dose = {"x.count": "floor(uniform(0, 4))", "y.count": "normal(20, 2)"}
    scenario = acted_on({"every": 0.5, "add": dose}, populations={"x": 0, "y": 0})
    found = sample(engine, scenario, affordable(engine, 6000))[:, -1]
    assert_moments(found, [3, 40], [2.5, 2 * (4 + 1 / 12)])


EXAMPLES = {
    "first and last": (
        [{"every": 1, "first": 0.5, "last": 2.5, "add": {"x.count": 1}}],
        [0, 1, 2, 3, 3],
    ),
    "a list of times": ([{"at": [3, 1], "add": {"x.count": "2 * t"}}], [0, 2, 2, 8, 8]),
    "true at the start": ([{"when": "x < 1", "add": {"x.count": 3}}], [3, 3, 3, 3, 3]),
    "only on turning true": ([{"when": "t >= 2", "add": {"x.count": 1}}], [0, 0, 1, 1, 1]),
    "brief spells": (
        [{"when": "abs(mod(t, 1) - 0.5) < 1e-6", "add": {"x.count": 1}}],
        [0, 1, 2, 3, 4],
    ),
    "once": ([{"when": "sin(7 * t) < 0", "once": True, "add": {"x.count": 1}}], [0, 1, 1, 1, 1]),
    "one sets off another": (
        [{"when": "x >= 4", "set": {"x.count": 1}}, {"every": 1, "add": {"x.count": 2}}],
        [0, 2, 1, 3, 1],
    ),
    "values are read first": (
        [{"every": 2, "set": {"x.count": "k", "k": "k + 1"}, "add": {"x.count": "x + 0.5"}}],
        [0, 0, 3, 3, 7],
    ),
    "survival comes last": (
        [{"at": 1, "add": {"x.count": 5}, "survive": {"x": 0}}, {"at": 3, "add": {"x.count": -2}}],
        [0, 0, 0, 0, 0],
    ),
}


@every_engine
@pytest.mark.parametrize("name", EXAMPLES)
def test_what_fires_when(engine, name):
    interventions, expected = EXAMPLES[name]
    parameters = {"k": 2} if "'k'" in str(interventions) else {}
    scenario = acted_on(*interventions, parameters=parameters, until=4, points=5)
    assert sample(engine, scenario, 1)[0, :, 0].tolist() == expected


@every_engine
def test_founders_replace_residents(engine):
    populations = {"x": 10, "y": {"count": 3, "enters": 0.5, "replaces": "x"}}
    scenario = model({"death": deaths(0)}, populations)
    assert sample(engine, scenario, 1)[0].tolist() == [[10, 0], [7, 3]]


@pytest.mark.parametrize("engine", ["exact", "tau-loop", "agents", "mesa"])
@pytest.mark.parametrize(
    ("interventions", "message"),
    [
        (
            [{"when": "x < 1", "set": {"x.count": 1}}, {"when": "x > 0", "set": {"x.count": 0}}],
            "interventions.1: this and interventions.2 set one another off for ever",
        ),
        ([{"rate": "x - 1", "add": {"x.count": 1}}], "interventions.1.rate: a rate must be"),
        ([{"at": 0.5, "survive": {"x": "4 * t"}}], "interventions.1.survive.x: a chance must"),
        ([{"at": 0.5, "set": {"x.count": "1 / x"}}], "interventions.1.set.x.count: it must be"),
    ],
)
def test_what_goes_wrong_in_a_run_is_named(engine, interventions, message):
    with pytest.raises(abm.SimulationError, match=re.escape(message)):
        sample(engine, acted_on(*interventions), 1)


FILE = """\
[species.x]
[events]
birth = {{ actor = "x", rate = "{rate}", offspring = 1 }}
[populations]
x = {{ count = 1 }}
[run]
until = 1
[[interventions]]
{rest}
"""


@pytest.mark.parametrize(
    ("rate", "rest", "line", "fix"),
    [
        ("1", "at = 1\nevery = 2\nadd = { x.count = 1 }", 10, "Keep one"),
        ("uniform(0, 1)", "at = 1\nadd = { x.count = 1 }", 3, "intervention"),
        ("1", 'rate = "normal(1, 1)"\nadd = { x.count = 1 }', 9, "intervention"),
        (
            "1",
            'when = "x < 2"\nset = { x.count = 2 }\n'
            '[[interventions]]\nwhen = "x > 1"\nset = { x.count = 1 }',
            8,
            "Leave a gap",
        ),
    ],
)
def test_a_misuse_gives_its_file_line_and_fix(tmp_path, rate, rest, line, fix):
    file = tmp_path / "mine.toml"
    file.write_text(FILE.format(rate=rate, rest=rest))
    with pytest.raises((abm.InputError, abm.SimulationError), match=f"mine.toml:{line}: .*{fix}"):
        abm.run(file, replicates=1, seed=1, workers=1)
