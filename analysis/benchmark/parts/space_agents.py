"""Individuals on a lattice: against a Mesa loop written by hand, and by sites and individuals."""

import mesa
import numpy as np
from mesa.discrete_space import CellAgent, OrthogonalVonNeumannGrid

import abm
from analysis.benchmark.parts.space import SIZE, lattice, totals
from analysis.benchmark.timing import Stopwatch, require_agreement, running, table


def by_hand(side: int, until: float, seed: int) -> list[int]:
    """The final prey and predators. Each animal acts at its own rate, and kills are thinned."""
    model = mesa.Model(rng=seed)
    random = model.random
    grid = OrthogonalVonNeumannGrid((side, side), torus=True, random=random)
    prey: list[CellAgent] = []
    predators: list[CellAgent] = []

    def add(group: list[CellAgent], cell: mesa.discrete_space.Cell) -> None:
        animal = CellAgent(model)
        animal.cell, animal.group, animal.place = cell, group, len(group)
        group.append(animal)

    def remove(animal: CellAgent) -> None:
        last = animal.group.pop()
        if last is not animal:
            animal.group[animal.place], last.place = last, animal.place
        animal.remove()

    def prey_in(cell: mesa.discrete_space.Cell) -> list[CellAgent]:
        return [each for each in cell.agents if each.group is prey]

    for cell in grid.all_cells:
        for group in (prey, predators) * SIZE:
            add(group, cell)
    now, most = 0.0, SIZE  # prey at any site so far
    while prey or predators:
        rates = len(prey), len(prey), len(predators), len(predators), len(predators) * most / SIZE
        now += random.expovariate(sum(rates))
        if now > until:
            break
        event = random.choices(("birth", "hop", "chase", "starvation", "kill"), rates)[0]
        animal = random.choice(prey if event in ("birth", "hop") else predators)
        if event == "birth":
            add(prey, animal.cell)
        elif event == "starvation":
            remove(animal)
        elif event != "kill":
            animal.cell = animal.cell.neighborhood.select_random_cell()
        elif (pick := random.randrange(most)) < len(victims := prey_in(animal.cell)):
            remove(victims[pick])
            add(predators, animal.cell)
        if event in ("birth", "hop"):
            most = max(most, len(prey_in(animal.cell)))
    return [len(prey), len(predators)]


def evolving(side: int, until: float, size: int = SIZE) -> abm.Scenario:
    """Each prey hops at its own rate, which mutates."""
    tables = lattice(side, until).to_dict()
    mutation = {"m": {"chance": 0.1, "sd": 0.05}}
    tables["species"]["prey"] = {"traits": {"m": [0, 2]}, "mutation": mutation}
    tables["populations"]["prey"]["m"] = "uniform(0.5, 1.5)"
    tables["events"]["prey_hop"]["rate"], tables["run"]["size"] = "m", size
    return abm.Scenario(tables)


def report(stopwatch: Stopwatch, side: int = 50, until: float = 1) -> None:
    ours = totals(lattice(5, 2), 2000)[:, -1]
    theirs = np.array([by_hand(5, 2, seed) for seed in range(100)])
    require_agreement("the Mesa loop", theirs, ours.mean(axis=0), ours.std(axis=0), len(ours))
    agents = {"method": "agents", "lives": False}
    timings = stopwatch.race(
        {
            "ours": running(lattice(side, until), **agents),
            "Mesa": lambda count, seed: [by_hand(side, until, seed + i) for i in range(count)],
        }
    )
    speeds = [each.pace * timings["ours"].events_per_replicate / 1e6 for each in timings.values()]
    table(
        "Individuals on a lattice, in million events per second on one core",
        ["Sites", "agents", "Mesa by hand", "Ratio"],
        [[side * side, *speeds, timings["ours"].over(timings["Mesa"])]],
    )
    cases = {(10, SIZE): 20.0, (100, SIZE): 2.0, (300, SIZE): 0.2, (10, 1000): 2.0}
    timings = stopwatch.race(
        {
            case: running(evolving(case[0], until, case[1]), **agents)
            for case, until in cases.items()
        }
    )
    table(
        "With a rate of hopping that evolves",
        ["Sites", "Individuals at first", "Million events per second"],
        ([n * n, 2 * size * n * n, e.events_per_second / 1e6] for (n, size), e in timings.items()),
    )
