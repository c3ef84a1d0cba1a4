"""The engines for any number of sites, against the same few sites written out as populations."""

from functools import partial

import numpy as np
import pytest

import abm
from tests import loops
from tests.cases import assert_same
from tests.sampling import (
    assert_alike,
    assert_estimate,
    assert_moments,
    births,
    column,
    deaths,
    model,
)

RING = {"lattice": [4], "values": {"K": [1, 2, 3, 0.5]}}
ROW = {**RING, "wrap": False}
STREAM = {
    "links": [[0, 1, 2], [0, 2, 0.3], [1, 2, 1], [2, 0, 0.5], [2, 3, 1], [1, 1, 1], [1, 3, 0]],
    "directed": True,
    "values": RING["values"],
}
LOGISTIC = {"birth": births(2, "a"), "death": deaths("1 + a / K", "a")}
HOP = {"actor": "a", "rate": 1, "across": "actor"}
RAID = {"actor": "b", "victim": "a", "rate": 0.7, "offspring": 0.6, "across": ["victim"]}
UPHILL = "2 * max(there(fitness(a)) - fitness(a), 0)"


def scenario(space, events=None, *interventions, size=8, a=None, b=None, **tables):
    events = LOGISTIC | {"hop": HOP, "loss": deaths(0.3, "b")} | (events or {})
    populations = {"a": a or {"density": "1 + site / 4"}, "b": b or {"density": 0.5}}
    tables |= {"interventions": [*interventions]} if interventions else {}
    return model(events, populations, until=2, points=3, size=size, space=space, **tables)


def cases(size):
    def case(*given, **tables):
        return scenario(*given, size=size, **tables)

    return {
        "edges": lambda: case(ROW),
        "weights": lambda: case(
            STREAM, {"raid": RAID, "seed": births(1, "b") | {"across": "offspring"}}
        ),
        "own kind": lambda: case(STREAM, {"fight": RAID | {"actor": "a", "offspring": 0}}),
        "neighbours' neighbours": lambda: case(
            STREAM, {"raid": RAID, "hop": HOP | {"rate": UPHILL}}
        ),
        "averages": lambda: case(RING, {"loss": deaths("everywhere(a * K) / (1 + a)", "b")}),
        "variance": lambda: case(RING, {"loss": deaths("everywhere((a - everywhere(a))^2)", "b")}),
        "seasons": lambda: case(
            ROW,
            {
                "raid": RAID | {"rate": "1 + sin(5 * t)"},
                "loss": deaths("40 * (t > 0.45) * (t < 0.475)", "b"),
            },
        ),
        "where": lambda: case(
            RING,
            None,
            {"at": 0.5, "where": "site > 1", "survive": {"a": 0.3}, "set": {"K": "K * 2"}},
            {"every": 0.8, "add": {"b": {"density": "0.5 * a"}}},
        ),
        "parameter": lambda: case(
            RING,
            {"hop": HOP | {"rate": "m"}},
            {"when": "b < 0.4", "set": {"m": 6}},
            parameters={"m": 0},
        ),
        "local condition": lambda: case(
            ROW,
            None,
            {
                "when": "a > 1.9",
                "local": True,
                "survive": {"a": 0.4},
                "add": {"b": {"density": 0.5}},
            },
        ),
        "local time": lambda: case(
            ROW, None, {"when": "t > 0.2 + K / 2", "local": True, "survive": {"a": 0.2}}
        ),
        "local chance": lambda: case(
            ROW, None, {"rate": "K / 2", "local": True, "survive": {"a": "uniform(0, 1)"}}
        ),
        "tallies": lambda: case(
            ROW,
            None,
            {"when": "tally(hop) > 0.8", "survive": {"b": 0.3}},
            {"when": "tally(birth) > 2 * K", "local": True, "survive": {"a": 0.5}},
        ),
        "lag": lambda: case(
            ROW,
            {"gain": births("p * K", "b"), "loss": deaths("p * p * (1 + a)", "b")},
            b={"density": 0.5, "p": "optimal(lag=0.5)"},
            species={"a": {}, "b": {"traits": {"p": [0, 1]}}},
        ),
    }


def counts(scenario, replicates, seed=1, **options):
    options |= {"replicates": replicates, "keep": replicates, "theory": False, "workers": 1}
    return abm.run(scenario, seed=seed, **options)


def by_site(result, key="mean"):
    return np.array([each["sites"][key] for each in result.populations.values()])


def assert_agree(found, expected, size):
    """In the totals' means and spreads, and in each site's mean."""
    assert_alike(column(found)[:, 1:], column(expected)[:, 1:])
    spread = np.maximum(column(expected)[:, -1].std(axis=0), 1)[:, None] / size
    assert np.all(
        np.abs(by_site(found) - by_site(expected)) < 4 * spread * np.sqrt(2 / found.replicates)
    )


@pytest.mark.parametrize("name", cases(8))
def test_exact_agrees_with_the_sites_written_out(name):
    few = cases(8)[name]()
    with loops.from_the_template("space"):
        found = counts(few, 2000)
    with loops.running("exact"):
        assert_agree(found, counts(few, 2000, seed=2), 8)


@pytest.mark.parametrize("name", cases(8))
def test_the_mean_field_agrees_with_the_sites_written_out(name):
    few, options = cases(8)[name](), {"method": "ode", "workers": 1}
    options |= {"replicates": 3, "seed": 1} if name == "local chance" else {}
    with loops.from_the_template("space-ode"):
        found = abm.run(few, **options)
    expected = abm.run(few, **options)
    assert by_site(found, "mean_field") == pytest.approx(by_site(expected, "mean_field"), rel=1e-5)
    for name, each in found.populations.items():
        assert each["mean_field"] == pytest.approx(
            expected.populations[name]["mean_field"], rel=1e-5
        )


@pytest.mark.verify
@pytest.mark.parametrize("name", cases(8))
def test_leaps_agree_with_the_sites_written_out(name):
    few = cases(2000)[name]()
    with loops.space_leaps(0.8):
        found = counts(few, 200, method="tau")
    assert_agree(found, counts(few, 200), 2000)


def still(sites, a, *interventions, b=None):
    """Where nothing happens but by these."""
    populations = {"a": a, "b": b or {"density": 1}}
    events, space = {"rest": deaths(0, "a"), "sleep": deaths(0, "b")}, {"lattice": [sites]}
    return model(events, populations, space=space, interventions=[*interventions])


def last_map(scenario, name="a", **options):
    maps = counts(scenario, 1, **options).maps
    return maps.query("time == time.max() and population == @name")["count"].to_numpy()


@pytest.mark.parametrize("each", [3, 1000])
def test_a_count_is_scattered_evenly(each):
    found = last_map(still(4000, {"count": 4000 * each}))
    assert found.sum() == 4000 * each
    assert_moments(found, each, each * (1 - 1 / 4000))


def test_members_are_taken_away_evenly_and_only_where_asked():
    cull = {"at": 0.5, "where": "site >= 1000", "add": {"a": {"count": -12_000}}}
    found = last_map(still(4000, {"density": 10}, cull))
    assert np.all(found[:1000] == 10)
    assert found.sum() == 28_000
    assert_moments(found[1000:], 6, 2.4)


@pytest.mark.parametrize("founders", [30, 70])
def test_founders_take_the_places_of_members(founders):
    few = still(100, {"density": "site < 50"}, b={"count": founders, "replaces": "a"})
    a, b = last_map(few), last_map(few, "b")
    assert (a.sum(), b.sum()) == (max(50 - founders, 0), founders)
    assert np.all((a + b)[:50] >= 1)
    assert founders > 50 or not b[50:].any()
    limit = by_site(abm.run(few, method="ode"), "mean_field")
    assert limit.sum(axis=1) == pytest.approx([a.sum(), b.sum()])


def moran(space):
    wins = {"offspring": 1, "across": ["victim", "offspring"]}
    events = {
        "gain": {"actor": "mutant", "victim": "resident", "rate": 1.2, **wins},
        "loss": {"actor": "resident", "victim": "mutant", "rate": 1, **wins},
    }
    resident = {"species": "cell", "density": 1}
    mutant = {"species": "cell", "count": 1, "replaces": "resident", "mutant": True}
    return model(events, {"resident": resident, "mutant": mutant}, until=1e6, space=space)


@pytest.mark.parametrize(
    ("space", "chance"),
    [
        ({"links": [[0, leaf] for leaf in range(1, 10)]}, 0.268823),
        ({"sites": 10}, (1 - 1 / 1.2) / (1 - 1.2**-10)),
        ({"lattice": [5, 4], "neighbours": 8}, (1 - 1 / 1.2) / (1 - 1.2**-20)),
    ],
    ids=["star", "complete", "torus"],
)
def test_fixation_on_graphs(space, chance):
    with loops.from_the_template("space"):
        found = abm.invade(
            moran(space), fixation=True, replicates=10_000, seed=1, theory=False, workers=1
        )
    assert_estimate(found, chance)


def test_an_average_is_exactly_zero_when_the_last_has_gone():
    check = {"when": "everywhere(a / (3 + site)) == 0", "set": {"b": {"count": 0}}}
    few = model(
        {"death": deaths(1, "a"), "sleep": deaths(0, "b")},
        {"a": {"density": 3}, "b": {"density": 1}},
        until=40,
        space={"lattice": [50]},
        interventions=[check],
    )
    assert not column(counts(few, 20))[:, -1].any()


def lattice(side=12, until=2, size=8, **tables):
    events = LOGISTIC | {
        "hop": HOP,
        "raid": RAID,
        "loss": deaths("everywhere(b) * (1 + sin(t))", "b"),
    }
    populations = {"a": {"density": 1}, "b": {"count": side * side}}
    space = {"lattice": [side, side]}
    return model(
        events, populations, until=until, size=size, space=space, parameters={"K": 2}, **tables
    )


def test_neither_workers_nor_company_nor_samples_change_a_replicate():
    options = {"replicates": 9, "keep": 9, "seed": 4, "theory": False}
    with loops.running("space"):
        alone = abm.run(lattice(), workers=1, **options)
    assert_same(alone, abm.run(lattice(), workers=3, **options))
    finely = abm.run(lattice(), points=41, **options | {"replicates": 2})
    assert np.array_equal(column(finely)[:, -1], column(alone)[:2, -1])


def test_ctrl_c_stops_a_long_replicate():
    with loops.running("space"), loops.ctrl_c_on_progress(), pytest.raises(KeyboardInterrupt):
        counts(lattice(until=1e9), 1)


@pytest.mark.parametrize(
    ("events", "interventions", "message"),
    [
        (
            {"loss": deaths("(site != 2) - 0.5", "b")},
            [],
            r"events\.loss\.rate: the rate is -0\.5.* site 2",
        ),
        ({"hop": HOP | {"rate": "2.5 - there(K)"}}, [], r"events\.hop\.rate: the rate is -0\.5"),
        ({"hop": HOP | {"rate": "1 - t"}}, [], r"events\.hop\.rate: the rate is -"),
        ({"raid": RAID | {"offspring": "2.5 - K"}}, [], r"events\.raid\.offspring.* site 2"),
        ({}, [{"at": 1, "survive": {"a": "K / 2"}}], r"survive\.a: a chance.* 1\.5.* site 2"),
        ({}, [{"rate": "2.5 - K", "local": True, "survive": {"a": 0}}], r"rate: a rate.* site 2"),
    ],
)
@pytest.mark.parametrize("loop", ["space", "space-ode"])
def test_what_is_invalid_is_named_with_its_site(events, interventions, message, loop):
    options = {"method": "ode"} if loop == "space-ode" else {"replicates": 5, "theory": False}
    with loops.from_the_template(loop), pytest.raises(abm.SimulationError, match=message):
        abm.run(scenario(RING, events, *interventions), workers=1, **options)


def test_an_average_that_time_alone_changes_is_refused_in_a_rate():
    many = scenario(
        {"lattice": [50]}, {"loss": deaths("everywhere(a > t)", "b")}, parameters={"K": 1}
    )
    with pytest.raises(abm.InputError, match="time alone"):
        counts(many, 1)


def test_a_wave_fades_in_the_mean_field_as_diffusion_says():
    """The equations are stiff: an animal hops 200,000 times."""
    sites, angle = 2000, 2 * np.pi / 2000
    until = 1 / (1 - np.cos(angle))
    ring = model(
        {"hop": HOP},
        {"a": {"density": "1 + cos(2 * pi * x / 2000) / 2"}},
        until=until,
        size=100,
        space={"lattice": [sites]},
    )
    with loops.running("space-ode"):
        found = by_site(abm.run(ring, method="ode"), "mean_field")[0]
    assert found == pytest.approx(1 + np.cos(angle * np.arange(sites)) / 2 / np.e, rel=1e-6)


def test_sites_that_are_alike_have_the_mean_field_of_one():
    def solved(cull, **space):
        interventions = [
            {"at": 1, "add": {"a": {"count": cull}}},
            {"when": "a > 1.5", "survive": {"a": 0.9}},
        ]
        tables = {"parameters": {"K": 2}, "interventions": interventions, **space}
        whole = model(LOGISTIC, {"a": {"density": 1}}, until=3, points=7, size=10, **tables)
        return abm.run(whole, method="ode").populations["a"]["mean_field"]

    with loops.running("space-ode"):
        assert solved(-5 * 300**2, space={"lattice": [300, 300]}) == pytest.approx(
            solved(-5), rel=1e-6
        )


def test_a_resumed_run_gives_the_whole_result(tmp_path, monkeypatch):
    monkeypatch.setattr(loops.FIGURE, lambda result: b"")
    run = partial(abm.run, lattice(), replicates=80, seed=2, workers=1)

    def stop_after(keep, *given):
        keep(*given)
        raise KeyboardInterrupt

    with loops.around(loops.SAVE_CHUNK, stop_after), pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    assert any(tmp_path.glob("*/*.npz"))
    with loops.running("space"):
        assert_same(run(out=tmp_path), run())


def test_the_mean_field_follows_a_switch_and_says_how():
    """Each site rises to its own K, and is held there."""
    events = {"birth": births("2 * (a < K)", "a"), "death": deaths(1, "a")}
    held = model(events, {"a": {"density": 0.4}}, until=4, size=100, space=RING)
    with loops.from_the_template("space-ode"), pytest.warns(abm.ModelWarning, match="approximate"):
        found = abm.run(held, method="ode")
    assert by_site(found, "mean_field")[0] == pytest.approx(RING["values"]["K"], rel=5e-3)


@pytest.mark.verify
def test_leaps_stop_at_the_very_event_that_reaches_the_target():
    mutant = {"count": 1, "mutant": True}
    events = {"birth": births(2, "a"), "death": deaths(1, "a"), "hop": HOP}
    spreading = model(events, {"a": mutant}, until=100, space={"lattice": [4]})
    options = {"target": 20_000, "replicates": 400, "seed": 1, "theory": False, "workers": 1}
    with loops.space_leaps(0.5):
        found = abm.invade(spreading, method="tau", **options)
    assert_estimate(found, 0.5)
    assert set(found.outcomes.iloc[:, -1]) == {0, 20_000}
