"""Theory through bottlenecks, against the closed forms of linear births and deaths."""

from math import exp, log

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from tests.theory.models import born, invasion, lone, quietly, scenario


def transfers(birth, death, period, kept, start=None, until=10, **schedule):
    bottleneck = {"every": period, "survive": {"x": kept}, **schedule}
    return lone(birth, death, start=start, until=until, interventions=[bottleneck])


def lasting(birth, death, span, later=1.0):
    """That one line has a member after `span` who succeeds, each with the chance `later`."""
    shrink = exp((death - birth) * span)
    return 1 / (shrink / later + birth * (1 - shrink) / (birth - death))


def lasting_through(birth, death, period, kept, bottlenecks, rest=0.0):
    chance = lasting(birth, death, rest)
    for _ in range(bottlenecks):
        chance = lasting(birth, death, period, kept * chance)
    return chance


def test_the_reference_chance_of_loss():
    found = quietly(abm.extinction, transfers(1, 0, 3, 0.1, until=12))
    assert found.theory["probability"] == pytest.approx(0.455794, abs=1e-6)


def test_the_master_equation_with_deaths_and_several_founders():
    found = quietly(abm.extinction, transfers(1.2, 0.4, 2, 0.3, {"count": 3}, until=7))
    expected = (1 - lasting_through(1.2, 0.4, 2, 0.3, 3, rest=1)) ** 3
    assert found.theory["probability"] == pytest.approx(expected, rel=1e-6)


def test_the_mean_time_follows_the_schedule_beyond_the_run():
    def alive(rest, done):
        return lasting_through(1, 0.5, 1, 0.3, done, rest)

    expected = sum(quad(alive, 0, 1, args=(done,))[0] for done in range(60))
    found = quietly(abm.extinction, transfers(1, 0.5, 1, 0.3, until=2.5))
    assert found.theory["mean_time"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("birth", "death", "period", "kept"), [(1, 0, 3, 0.1), (2, 1, 0.5, 0.7)])
def test_a_line_through_endless_bottlenecks(birth, death, period, kept):
    theory = invasion(transfers(birth, death, period, kept)).theory
    assert theory["branching"] == pytest.approx(
        lasting_through(birth, death, period, kept, 2000), rel=1e-5
    )
    assert theory["fitness"] == pytest.approx(birth - death + log(kept) / period, rel=1e-6)


def test_a_line_that_bottlenecks_outpace_is_doomed():
    theory = invasion(transfers(1, 0.2, 1, 0.3)).theory
    assert theory["branching"] == 0
    assert theory["fitness"] == pytest.approx(0.8 + log(0.3), rel=1e-6)


@pytest.mark.parametrize("until", [2.5, 10])
def test_bottlenecks_that_end(until):
    expected = 0.8
    for _ in range(4):
        expected = lasting(1, 0.2, 1, 0.3 * expected)
    found = invasion(transfers(1, 0.2, 1, 0.3, until=until, last=4))
    assert found.theory["branching"] == pytest.approx(expected, rel=1e-5)


def test_a_mutant_that_arises_between_transfers():
    found = invasion(transfers(1, 0, 3, 0.1, {"enters": 4}))
    expected = lasting(1, 0, 2, 0.1 * lasting_through(1, 0, 3, 0.1, 500))
    assert found.theory["branching"] == pytest.approx(expected, rel=1e-5)


def test_fitness_among_residents_that_fill_the_flask():
    """In their rhythm the residents make up for each dilution, so only the advantage is left."""
    room = "max(1 - cell, 0)"
    populations = {
        "resident": {"species": "cell", "count": 100},
        "mutant": {"species": "cell", "count": 1, "mutant": True, "replaces": "resident"},
    }
    events = {"old": born("resident", room), "new": born("mutant", f"1.1 * {room}")}
    dilution = {"every": "period", "survive": {"cell": "1 / factor"}}
    model = scenario(events, populations, {"period": 6, "factor": 20}, interventions=[dilution])
    found = invasion(model.set(size=1000))
    assert found.theory["fitness"] == pytest.approx(0.1 * log(20) / 6, rel=1e-4)


@pytest.mark.parametrize(("preset", "kept"), [(None, 0.1), ("harsh", 0.01)])
def test_the_catalogue_s_serial_transfer(preset, kept):
    gain, theory = kept**-0.1, invasion(abm.load("serial-transfer", preset)).theory
    assert theory["branching"] == pytest.approx((gain - 1) / (gain - kept), rel=1e-5)
    assert theory["fitness"] == pytest.approx(0.1, rel=1e-6)


def test_linear_noise_is_exact_for_linear_rates():
    mean, variance = 200.0, 0.0
    for _ in range(3):
        grown = exp(0.6)
        mean, variance = mean * grown, variance * grown**2 + mean * 1.4 / 0.6 * grown * (grown - 1)
        mean, variance = 0.5 * mean, 0.25 * variance + 0.25 * mean
    found = quietly(abm.run, transfers(1, 0.4, 1, 0.5, {"count": 200}, until=3)).populations["x"]
    assert found["sd_theory"][-1] == pytest.approx(variance**0.5, rel=1e-6)


def test_the_trait_grid_is_thinned():
    species = {"x": {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": 0.1, "sd": 0.05}}}}
    model = scenario(
        {"birth": born("x", 1)},
        {"x": {"count": 50, "p": 0.5}},
        species=species,
        until=2.5,
        interventions=[{"every": 1, "survive": {"x": 0.4}}],
    )
    found = quietly(abm.run, model)
    times = np.array(found.time)
    expected = 50 * np.exp(times) * 0.4 ** np.floor(times + 1e-9)
    assert found.populations["x"]["mean_field"] == pytest.approx(expected, rel=1e-4)
