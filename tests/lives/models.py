"""Small scenarios in which individuals have a history, and what they come to."""

import math

from tests.sampling import deaths, model


def maturation(laying=2, juvenile_death=0.2, delay=1, adult_death=1, until=4.5, points=4, size=20):
    events = {
        "lay": {"actor": "adult", "rate": laying, "offspring": 1, "into": "young"},
        "mature": {"actor": "young", "after": delay, "becomes": "adult"},
        "early": deaths(juvenile_death, "young"),
        "late": deaths(adult_death, "adult"),
    }
    populations = {
        "young": {"species": "fly", "count": 0},
        "adult": {"species": "fly", "density": 1},
    }
    return model(events, populations, until=until, points=points, size=size)


def adults(time, laying=2, juvenile_death=0.2, delay=1, adult_death=1):
    """Generation by generation, each a delayed and rescaled gamma density."""
    recruits = laying * math.exp(-juvenile_death * delay)
    spans = [time - k * delay for k in range(int(time / delay) + 1)]
    return sum(
        (recruits * span) ** k / math.factorial(k) * math.exp(-adult_death * span)
        for k, span in enumerate(spans)
    )


def cohort(events, count=100, until=1, points=2, **keys):
    """One population x, of density 1 at the start. `keys` may give it an age, or a trait p."""
    species = {"x": {"traits": {"p": [0, 4]}} if "p" in keys else {}}
    populations = {"x": {"density": 1, **keys}}
    return model(events, populations, until=until, points=points, size=count, species=species)


def stages(events, count=100, until=1, points=2, traits=None, **populations):
    """Populations a, b and c of the species x, of which the first has density 1."""
    tables = {
        name: {"species": "x", "density": int(name == "a"), **populations.get(name, {})}
        for name in "abc"
    }
    species = {"x": traits or {}}
    return model(events, tables, until=until, points=points, size=count, species=species)


def move(source, target, **keys):
    return {"actor": source, "becomes": target, **keys}


def dies_after(delay, actor="x"):
    return {"actor": actor, "after": delay, "dies": True}


def normal_cdf(x):
    return math.erfc(-x / math.sqrt(2)) / 2


P = {"traits": {"p": [0, 4]}}

SURVIVAL = {
    "deaths at 2 * age": (cohort({"die": deaths("2 * age")}), math.exp(-1)),
    "a drawn trait": (cohort({"die": deaths("p")}, p="uniform(0, 2)"), (1 - math.exp(-2)) / 2),
    "a normal trait": (cohort({"die": deaths("p")}, p="normal(2, 0.3)"), math.exp(-2 + 0.045)),
    "old founders": (cohort({"die": deaths("2 * age")}, age=0.5), math.exp(-2)),
    "drawn ages": (
        cohort({"die": deaths("age")}, age="uniform(0, 2)"),
        math.exp(-0.5) * (1 - math.exp(-2)) / 2,
    ),
    "a threshold": (cohort({"die": deaths("if(age > 0.637, 3, 0)")}), math.exp(-3 * 0.363)),
    "a staircase": (cohort({"die": deaths("floor(3 * age)")}, age=0.1), math.exp(-1.3)),
    "the mean age": (cohort({"die": deaths("mean(x, age)")}, age=0.25), math.exp(-0.75)),
    "a victim's age": (cohort({"die": {"victim": "x", "rate": "2 * victim.age"}}), math.exp(-1)),
    "a drawn delay": (cohort({"die": dies_after("normal(1.1, 0.2)")}), normal_cdf(0.5)),
    "racing delays": (
        cohort({"one": dies_after("uniform(0, 2)"), "two": dies_after("uniform(0, 4)")}),
        0.5 * 0.75,
    ),
    "age through a move": (
        stages({"grow": move("a", "b", after=0.5), "die": deaths("2 * age", "b")}),
        math.exp(-0.75),
    ),
    "a kept trait": (
        stages(
            {"grow": move("a", "b", rate=1, keeps=["p"]), "die": deaths("p", "b")},
            traits=P,
            a={"p": 2},
            b={"p": 0},
            c={"p": 0},
        ),
        2 * math.exp(-1) - math.exp(-2),
    ),
}
"""Each founder lives to the end, independently of the others, with this chance."""
