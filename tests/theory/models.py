"""Small models outside the catalogue, whose theory is known in closed form."""

import warnings

import abm


def scenario(events, populations, parameters=None, species=None, until=10, **tables):
    """Each population is its own species, unless it names one."""
    names = {each.get("species", name) for name, each in populations.items()}
    return abm.Scenario(
        {
            "parameters": parameters or {},
            "species": species or {name: {} for name in sorted(names)},
            "events": events,
            "populations": populations,
            "run": {"until": until},
            **tables,
        }
    )


def born(actor, rate, offspring=1, **more):
    return {"actor": actor, "rate": rate, "offspring": offspring, **more}


def dies(actor, rate):
    return {"actor": actor, "rate": rate, "dies": True}


def lone(birth, death, offspring=1, start=None, **tables):
    """One mutant population, with nobody else."""
    events = {"birth": born("x", birth, offspring), "death": dies("x", death)}
    return scenario(events, {"x": {"count": 1, "mutant": True, **(start or {})}}, **tables)


def stages(birth="b", crowding=0):
    events = {
        "birth": born("adult", birth, into="young"),
        "growing": {"actor": "young", "rate": 0.5, "becomes": "adult"},
        "young_death": dies("young", 0.3),
        "adult_death": dies("adult", f"0.4 + {crowding} * adult"),
    }
    populations = {
        "young": {"species": "fish", "count": 1, "mutant": True},
        "adult": {"species": "fish", "count": 0, "mutant": True},
    }
    return scenario(events, populations, {"b": 2})


def rosenzweig_macarthur():
    """Predators persist above K = 1 / 3, and cycle above K = 5 / 3."""
    events = {
        "birth": born("prey", 1),
        "crowding": dies("prey", "prey / K"),
        "kill": born("predator", "2 / (1 + prey)", 0.5, victim="prey"),
        "death": dies("predator", 0.25),
    }
    return scenario(events, {"prey": {"density": 1}, "predator": {"density": 1}}, {"K": 1})


def harvested():
    """A constant harvest H of a logistic stock, which folds at H = 2.5."""
    events = {"birth": born("x", 1), "crowding": dies("x", "x / 10"), "catch": dies("x", "H / x")}
    return scenario(events, {"x": {"density": 10}}, {"H": 1})


def quietly(command, model, **options):
    """The theory beside one replicate, whose own warnings are beside the point."""
    with warnings.catch_warnings(action="ignore", category=abm.ModelWarning):
        return command(model, **{"replicates": 1, "seed": 1, "workers": 1, **options})


def invasion(model, **options):
    """Fitness and branching do not depend on the target, and this one ends a replicate at once."""
    return quietly(abm.invade, model, target=1, **options)


def assert_declined(result, value, reason):
    assert result.theory[value] is None
    assert any(reason in note for note in result.notes), result.notes
