"""The workloads, each as a scenario and, written by hand for the peers, as a reaction network."""

from dataclasses import dataclass, field

import abm


@dataclass(frozen=True)
class Reaction:
    """A number for `rate` is a mass-action constant; a formula is the total rate, in counts."""

    reactants: str
    products: str
    rate: float | str


@dataclass(frozen=True)
class Network:
    """Species are single letters, in the order of the scenario's populations.

    `{switch}` in a rate is 1, 1/2 or 0 as `gain` is positive, zero or negative.
    """

    scenario: abm.Scenario
    size: float
    start: dict[str, int]
    until: float
    points: int
    reactions: list[Reaction] = field(repr=False)
    gain: str = "0"


def _network(
    name: str,
    size: float,
    start: dict[str, int],
    until: float,
    points: int,
    reactions: list[Reaction],
    settings: dict[str, float] | None = None,
    gain: str = "0",
) -> Network:
    scenario = abm.load(name)
    counts = {f"{p}.count": n for p, n in zip(scenario.populations, start.values(), strict=True)}
    run = {"run.size": size, "run.until": until, "run.points": points}
    scenario = scenario.set({**(settings or {}), **counts, **run})
    return Network(scenario, size, start, until, points, reactions, gain)


def mobility(until: float = 50) -> Network:
    """Mass action. A prey crowds itself too, hence the first-order death."""
    size, crowding = 1000, 2 / 6 / 1000
    reactions = [Reaction(prey, prey * 2, 2) for prey in "AB"]
    reactions += [Reaction(prey, "", crowding) for prey in "AB"]
    reactions += [Reaction(prey + other, other, crowding) for prey in "AB" for other in "AB"]
    attacks = {"PA": 0.2, "PB": 1.5, "QA": 1.3, "QB": 0.2}
    reactions += [Reaction(pair, pair[0] * 2, rate / size) for pair, rate in attacks.items()]
    reactions += [Reaction(predator, "", 0.3) for predator in "PQ"]
    start = {"A": 204, "B": 173, "P": 1079, "Q": 1276}
    return _network("mobility", size, start, until, 51, reactions)


def _refuge_reactions(size: float, resident: float, mutant: float) -> list[Reaction]:
    exposed = f"(({resident} * A + {mutant} * B) / {size})"
    hidden = f"(({1 - resident} * A + {1 - mutant} * B) / {size})"
    reactions = [Reaction("P", "", 0.5)]
    for prey, p in (("A", resident), ("B", mutant)):
        kills = f"{p / size} * P * {prey} * {exposed} / (1 + {exposed} * {exposed})"
        reactions += [
            Reaction(prey, prey * 2, 1),
            Reaction(prey, "", f"{1 - p} * {prey} * {hidden}"),
            Reaction(prey, "", kills),
            Reaction(prey, "P", kills),
        ]
    return reactions


def refuge(size: float = 1000, until: float = 20) -> Network:
    """A Holling III response."""
    start = {"A": round(2 * size), "B": round(0.1 * size), "P": round(size)}
    return _network("refuge", size, start, until, 21, _refuge_reactions(size, 0.5, 0.9))


TARGET = 100


def invasion() -> Network:
    """One mutant, until it is lost or there are TARGET.

    The peers have no rule for stopping, so a factor turns their rates off at either end.
    """
    undecided = f"B * ({TARGET} - B) / (B * ({TARGET} - B) + 0.000000001)"
    reactions = [
        Reaction(each.reactants, each.products, f"{total_rate(each)} * {undecided}")
        for each in _refuge_reactions(500, 0.9, 0.5)
    ]
    traits = {"resident.p": 0.9, "mutant.p": 0.5}
    return _network("refuge", 500, {"A": 556, "B": 1, "P": 527}, 200, 2, reactions, traits)


def patch_choice() -> Network:
    """Predators P go wherever their intake is higher."""
    reactions = [Reaction("A", "AA", 1.5), Reaction("B", "BB", 0.5)]
    for predator, time in (("P", "{switch}"), ("Q", "0.2")):
        reactions.append(Reaction(predator, "", 0.6))
        for prey, share, gain in (("A", time, 0.3), ("B", f"(1 - {time})", 0.2)):
            kills = f"{predator} * {prey} * {share}"
            reactions.append(Reaction(prey, predator, f"{gain / 1000} * {kills}"))
            reactions.append(Reaction(prey, "", f"{(1 - gain) / 1000} * {kills}"))
    start = {"A": 3000, "B": 2000, "P": 2000, "Q": 200}
    gain = "(3.0 * A - 2.0 * B)"  # real numbers, as GillesPy2's counts are unsigned
    return _network("patch-choice", 1000, start, 10, 11, reactions, gain=gain)


def total_rate(reaction: Reaction) -> str:
    if isinstance(reaction.rate, str):
        return reaction.rate
    first, second = reaction.reactants[0], reaction.reactants[1:]
    factors = [first, f"({first} - 1)"] if first == second else list(reaction.reactants)
    return " * ".join([str(reaction.rate), *factors])
