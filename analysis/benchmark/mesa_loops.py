"""Gillespie loops as a Mesa user would write them by hand, with one agent per animal."""

from collections import Counter

import mesa
import numpy as np

from analysis.benchmark.networks import Network, total_rate
from analysis.benchmark.timing import Contender


class Animal(mesa.Agent):
    def __init__(self, model: mesa.Model, p: float = 0) -> None:
        super().__init__(model)
        self.p = p


def _remove(group: list[Animal], index: int) -> Animal:
    group[index], group[-1] = group[-1], group[index]
    group[-1].remove()
    return group.pop()


def with_mesa(network: Network) -> Contender:
    switch = f"(1 if {network.gain} > 0 else 0 if {network.gain} < 0 else 0.5)"
    formulas = [total_rate(each).format(switch=switch) for each in network.reactions]
    all_rates = eval(f"lambda {', '.join(network.start)}: ({', '.join(formulas)})")
    changes = []
    for each in network.reactions:
        taken, given = Counter(each.reactants), Counter(each.products)
        changes.append((list((taken - given).elements()), list((given - taken).elements())))

    def replicate(seed: int) -> list[list[int]]:
        model = mesa.Model(rng=seed)
        groups = {name: [Animal(model) for _ in range(n)] for name, n in network.start.items()}
        now, samples, times = 0.0, [], np.linspace(0, network.until, network.points).tolist()
        while True:
            counts = [len(group) for group in groups.values()]
            rates = all_rates(*counts)
            now += model.random.expovariate(sum(rates)) if any(rates) else np.inf
            while times[len(samples)] < now:
                samples.append(counts)
                if len(samples) == len(times):
                    return samples
            dying, born = model.random.choices(changes, rates)[0]
            for name in dying:
                _remove(groups[name], model.random.randrange(len(groups[name])))
            for name in born:
                groups[name].append(Animal(model))

    return lambda count, seed: np.array([replicate(seed * 10**6 + i) for i in range(count)])


def evolving_refuge(size: int, until: float, seed: int) -> tuple[float, float]:
    """The `evolving` preset of `refuge`, by rejection: the final prey and predators."""
    model = mesa.Model(rng=seed)
    random = model.random
    prey = [Animal(model, 0.9) for _ in range(2 * size)]
    predators = [Animal(model) for _ in range(size)]
    now, in_open = 0.0, 0.9 * len(prey)
    while True:
        exposed, hidden = in_open / size, (len(prey) - in_open) / size
        risk = 2 * exposed / (1 + exposed**2) * len(predators) / size
        rates = (len(prey), hidden * len(prey), risk * len(prey), 0.5 * len(predators))
        now += random.expovariate(sum(rates))
        if now > until:
            return len(prey) / size, len(predators) / size
        event = random.choices(("birth", "crowding", "kill", "starvation"), rates)[0]
        if event == "starvation":
            _remove(predators, random.randrange(len(predators)))
            continue
        index = random.randrange(len(prey))
        p = prey[index].p
        if event == "birth":
            if random.random() < 0.05:
                p = 1 - abs(1 - abs(p + random.gauss(0, 0.02)))
            prey.append(Animal(model, p))
            in_open += p
        elif random.random() < (p if event == "kill" else 1 - p):
            in_open -= _remove(prey, index).p
            if event == "kill" and random.random() < 0.5:
                predators.append(Animal(model))
