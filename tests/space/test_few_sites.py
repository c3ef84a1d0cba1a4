"""A few sites against exact chains, closed forms, and the same model without [space]."""

import math

import numpy as np
import pytest

import abm
from tests.space.models import contact, fixation_by_site, logistic, loss_of_plants, moran

STAR = {"links": [[0, leaf] for leaf in range(1, 10)]}
ONE_WAY = {
    "links": [[0, 1, 2], [1, 2, 0.5], [2, 0, 1], [2, 3, 0.3], [3, 1, 1], [3, 3, 4]],
    "directed": True,
}
ONE_WAY_WEIGHTS = np.array([[0, 2, 0, 0], [0, 0, 0.5, 0], [1, 0, 0, 0.3], [0, 1, 0, 4]])
RUN = {"seed": 1, "workers": 1}


def agrees(result, exact):
    error = math.sqrt(exact * (1 - exact) / result.replicates)
    return abs(result.probability - exact) < 4 * error


@pytest.mark.parametrize("method", ["exact", pytest.param("tau", marks=pytest.mark.verify)])
@pytest.mark.parametrize(
    ("space", "exact"),
    [(STAR, 0.268823), pytest.param({"sites": 10}, 0.198769, marks=pytest.mark.verify)],
)
def test_a_star_amplifies_selection(space, exact, method):
    replicates = 20_000 if method == "exact" else 4000
    result = abm.invade(moran(space), fixation=True, method=method, replicates=replicates, **RUN)
    assert agrees(result, exact)
    assert result.theory["exact"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("site", [None, 3])
def test_fixation_on_a_weighted_one_way_graph(site):
    chances = fixation_by_site(ONE_WAY_WEIGHTS, 1.5)
    exact = chances.mean() if site is None else chances[site]
    scenario = moran(ONE_WAY, 1.5, **({} if site is None else {"site": site}))
    result = abm.invade(scenario, fixation=True, replicates=40_000, **RUN)
    assert agrees(result, exact)
    assert result.theory["exact"] == pytest.approx(exact, rel=1e-7)


def edged_lattice_weights():
    x, y = np.arange(6) % 3, np.arange(6) // 3
    return (np.maximum(abs(x - x[:, None]), abs(y - y[:, None])) == 1) / 8


@pytest.mark.parametrize(
    ("space", "weights"),
    [
        ({"lattice": [6]}, (np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)) / 2),
        ({"lattice": [3, 2], "wrap": False, "neighbours": 8}, edged_lattice_weights()),
        (ONE_WAY, ONE_WAY_WEIGHTS),
    ],
)
def test_the_contact_process(space, weights):
    exact = loss_of_plants(weights, 2, 5)
    result = abm.extinction(contact(space), replicates=40_000, **RUN)
    assert agrees(result, exact)
    assert result.theory["probability"] == pytest.approx(exact, rel=1e-6)


def test_splitting_finds_a_rare_loss():
    weights = (1 - np.eye(5)) / 4
    exact = loss_of_plants(weights, 40, 2)
    result = abm.extinction(contact({"sites": 5}, 40, 2), rare=True, theory=False, **RUN)
    assert exact < 1e-4
    assert result.probability == pytest.approx(exact, abs=np.ptp(result.interval))


def test_animals_seek_better_patches():
    scenario = logistic(
        {"sites": 3, "values": {"K": [2, 3, 1]}},
        size=1000,
        until=0.5,
        move="2 * max(there(fitness(animal)) - fitness(animal), 0)",
        density="if(site == 0, 1.5, 0)",
    )
    animal = abm.run(scenario, replicates=400, **RUN).populations["animal"]
    ends = [1.115512, 0.463425, 0.334211]
    assert animal["sites"]["mean_field"] == pytest.approx(ends, abs=1e-6)
    assert animal["sites"]["mean"] == pytest.approx(ends, abs=4 * 0.04 / math.sqrt(400))
    assert animal["mean_field"][-1] == pytest.approx(np.mean(ends), abs=1e-6)


@pytest.mark.parametrize("space", [{"sites": 1}, {"lattice": [1]}, {"lattice": [1, 1]}])
def test_one_site_is_well_mixed(space):
    mixed = {
        "species": {"animal": {}},
        "events": {
            "birth": {"actor": "animal", "rate": 1, "offspring": 1},
            "fight": {"actor": "animal", "victim": "animal", "rate": 1},
        },
        "populations": {"animal": {"count": 3}},
        "run": {"size": 4, "until": 3},
    }
    events = mixed["events"]
    if "lattice" in space:  # its links lead back to itself
        events = events | {"fight": events["fight"] | {"across": "victim"}}
    alone, expected = (
        abm.run(each, replicates=200, **RUN).populations["animal"]
        for each in (mixed | {"space": space, "events": events}, mixed)
    )
    for key in ("mean", "sd", "mean_field", "sd_theory"):
        assert alone[key] == pytest.approx(expected[key], rel=1e-6)


def test_a_few_sites_equal_a_population_for_each():
    """With a victim across, a rule, an average over sites, and fitness that reads the links."""
    spatial = {
        "space": {"links": [[0, 1, 0.5], [1, 0, 2]], "directed": True, "values": {"K": [1, 3]}},
        "species": {"prey": {}, "hunter": {"traits": {"zeal": [0, 9]}}},
        "events": {
            "birth": {"actor": "prey", "rate": "K / (1 + everywhere(prey * K))", "offspring": 1},
            "raid": {
                "actor": "hunter",
                "victim": "prey",
                "rate": "there(zeal)",
                "offspring": 0.5,
                "across": "victim",
            },
            "flee": {"actor": "prey", "rate": "exp(-fitness(prey))", "across": "actor"},
            "starve": {"actor": "hunter", "rate": 0.3, "dies": True},
        },
        "populations": {"prey": {"density": "K"}, "hunter": {"density": 0.5, "zeal": "K / 4"}},
        "run": {"size": 30, "until": 2, "points": 3},
    }
    events, sites = {}, [("0", "1", 1, 3, 0.5, 2), ("1", "0", 3, 1, 2, 0.5)]
    for own, far, k, far_k, out, back in sites:
        birth, prey, hunter = f"{k} / (1 + (p0 + 3 * p1) / 2)", f"p{own}", f"h{own}"
        fitness = f"{birth} - {back * k / 4} * h{far}"
        raid = {"victim": f"p{far}", "rate": out * far_k / 4, "offspring": 0.5}
        events |= {
            f"birth{own}": {"actor": prey, "rate": birth, "offspring": 1},
            f"raid{own}": {"actor": hunter, **raid},
            f"flee{own}": {
                "actor": prey,
                "rate": f"{out} * exp(-({fitness}))",
                "becomes": f"p{far}",
            },
            f"starve{own}": {"actor": hunter, "rate": 0.3, "dies": True},
        }
    starts = {"p0": 1, "p1": 3, "h0": 0.5, "h1": 0.5}
    by_hand = {
        "species": {name: {} for name in starts},
        "events": events,
        "populations": {name: {"density": each} for name, each in starts.items()},
        "run": spatial["run"],
    }
    count = 4000
    found, expected = (abm.run(each, replicates=count, **RUN) for each in (spatial, by_hand))
    last = expected.trajectories.query("time == 2")
    for name in ("prey", "hunter"):
        parts, own = [expected.populations[f"{name[0]}{s}"] for s in "01"], found.populations[name]
        assert own["sites"]["mean_field"] == pytest.approx([e["mean_field"][-1] for e in parts])
        for mean, part in zip(own["sites"]["mean"], parts, strict=True):
            assert abs(mean - part["mean"][-1]) < 4 * part["sd"][-1] * math.sqrt(2 / count)
        rows = last[last["population"].str.startswith(name[0])]
        spread = rows.groupby("replicate")["density"].mean().std()
        assert own["sd"][-1] == pytest.approx(spread, rel=4 / math.sqrt(count))
        assert own["sd_theory"][-1] == pytest.approx(spread, rel=0.1)
    zeal = found.populations["hunter"]["traits"]["zeal"]["mean_field"][-1]
    hunters = found.populations["hunter"]["sites"]["mean_field"]
    assert zeal == pytest.approx(np.average([0.25, 0.75], weights=hunters))


def test_best_responses_and_lags_are_each_sites_own():
    def forager(space, food):
        return {
            **space,
            "species": {"animal": {"traits": {"u": [0, 1]}}},
            "events": {
                "birth": {"actor": "animal", "rate": f"{food} * u / (1 + animal)", "offspring": 1},
                "death": {"actor": "animal", "rate": "0.1 + u^2", "dies": True},
            },
            "populations": {"animal": {"density": 1, "u": "optimal(lag=0.5)"}},
            "run": {"size": 100, "until": 3},
        }

    space = {"space": {"sites": 2, "values": {"food": [1, 3]}}}
    found = abm.run(forager(space, "food"), method="ode").populations["animal"]
    alone = [abm.run(forager({}, food), method="ode").populations["animal"] for food in (1, 3)]
    assert found["sites"]["mean_field"] == pytest.approx([e["mean_field"][-1] for e in alone])


def test_theory_is_null_with_the_reason_beyond_a_few_sites():
    crowded = logistic({"lattice": [41], "values": {"K": [1] * 41}})
    result = abm.run(crowded, replicates=2, **RUN)
    assert result.populations["animal"]["sd_theory"][-1] is None
    assert any("limited to 40 populations × sites" in note for note in result.notes)
    with pytest.raises(abm.InputError, match="limited to 64 sites, and there are 100"):
        abm.stability(contact({"lattice": [10, 10]}))
