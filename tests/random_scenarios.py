"""Seeded random scenarios that are valid, stay small, and together use the whole language."""

import random

# Each is a number from 0 to about 2 wherever its parts are, so that no rate can be invalid.
_FORMS = (
    "{0} * {1}",
    "({0} + {1}) / 2",
    "{0} / (1 + {1})",
    "min({0}, {1})",
    "max({0}, {1})",
    "abs({0} - {1})",
    "exp(-{0})",
    "sqrt({0})",
    "tanh({0})^2",
    "log(1 + {0})",
    "clip(2 * {0} - {1}, 0.1, 1)",
    "if({0} > 0.4137 and not {1} >= 0.9137, {1}, 0.5)",
)
_SHAPES = (
    ("actor", "offspring"),
    ("actor", "dies"),
    ("actor", "victim"),
    ("actor", "victim", "offspring"),
    ("actor", "victim", "dies"),
    ("actor", "victim", "becomes"),
    ("actor", "becomes"),
    ("actor", "becomes", "offspring", "into"),
    ("actor", "dies", "offspring", "into"),
    ("into",),
    ("into", "offspring"),
    ("victim",),
)


def random_scenario(seed, *, size=10, timed=True):
    """The tables of a scenario. Without `timed`, nothing depends on the time."""
    return _Maker(random.Random(seed), timed).scenario(size)


class _Maker:
    def __init__(self, rng, timed):
        self.rng, self.timed = rng, timed
        self.parameters, self.environment = {}, {}
        self.species = {f"s{i}": self.one_species(i) for i in range(rng.randint(1, 3))}
        self.owner = {name: name for name in self.species}
        self.members = []
        for name in self.species:
            own = [name] if rng.random() < 0.5 else [f"{name}_a", f"{name}_β"]
            self.members += own
            self.owner |= dict.fromkeys(own, name)

    def scenario(self, size):
        populations = {name: self.population(name, size) for name in self.members}
        for index in range(self.rng.randint(0, 3)):
            self.environment[f"field{index}"] = self.formula([])
        shapes = self.rng.sample(_SHAPES, self.rng.randint(3, 5))
        events = {f"event {i}": self.event(shape) for i, shape in enumerate(shapes)}
        return {
            "title": "Random, with «quotes», \\ and <tags>",
            "parameters": self.parameters,
            "species": self.species,
            "environment": dict(reversed(self.environment.items())),
            "events": events,
            "populations": populations,
            "interventions": [
                self.intervention() for _ in range(self.timed * self.rng.randint(0, 2))
            ],
            "run": {"size": size, "until": 1, "points": 3},
        }

    def number(self, low=0.2, high=1.0):
        return round(self.rng.uniform(low, high), 1)

    def parameter(self):
        name = self.rng.choice(["r", "K", "lambda", "λ1", "e", "N"])
        self.parameters.setdefault(name, self.number())
        return name

    def one_species(self, index):
        kind = self.rng.choice(["plain", "trait", "trait", "shares"])
        if kind == "shares":
            shares = [f"u{index}", f"w{index}"]
            return {"traits": {name: [0, 1] for name in shares}, "shares": shares}
        return {"traits": {"p": [0, 1]}} if kind == "trait" else {}

    def traits(self, group):
        return list(self.species[self.owner[group]].get("traits", ()))

    def group(self):
        return self.rng.choice(list(self.owner))

    def population(self, name, size):
        table = {} if name in self.species else {"species": self.owner[name]}
        density = self.number(0.5, 2)
        table |= self.rng.choice([{"density": density}, {"count": round(density * size)}])
        if self.timed and self.rng.random() < 0.2:
            table |= {"enters": self.number(0.1, 0.7), "mutant": True}
        for first, *rest in filter(None, [self.traits(name)]):
            table[first] = self.rng.choice([self.number(0, 1), f"1 / (1 + {self.group()})"])
            table |= dict.fromkeys(rest, f"1 - {first}")
        return table

    def atom(self, traits):
        group = self.group()
        choices = [*traits, *traits, *self.environment, f"tanh({group})", str(self.number())]
        for trait in self.traits(group):
            choices += [f"mean({group}, {trait})", f"tanh(sum({group}, 1 - {trait}^2))"]
            choices += [f"mean({group}, abs({trait} - {own}))" for own in traits[:1]]
        if self.timed:
            choices.append(self.rng.choice(["(1 + sin(2 * pi * t)) / 2", "cos(t)", "(t > 0.35)"]))
        return self.parameter() if self.rng.random() < 0.3 else self.rng.choice(choices)

    def formula(self, traits, depth=2):
        if depth == 0 or self.rng.random() < 0.3:
            return self.atom(traits)
        form = self.rng.choice(_FORMS)
        parts = [f"({self.formula(traits, depth - 1)})" for _ in range(1 + ("{1}" in form))]
        return form.format(*parts)

    def event(self, shape):
        table = {key: self.group() for key in ("actor", "victim") if key in shape}
        table |= {key: self.rng.choice(self.members) for key in ("into", "becomes") if key in shape}
        traits = self.traits(table["actor"]) if "actor" in table else []
        if "victim" in table:
            traits += [f"victim.{trait}" for trait in self.traits(table["victim"])]
        if shape == ("actor", "becomes"):
            return self.switch()
        table["rate"] = f"0.2 + {self.formula(traits)}"
        if "offspring" in shape:
            kinds = [1, 0.3, 1.5, self.parameter, lambda: f"2 * tanh({self.formula(traits, 1)})"]
            litter = self.rng.choice(kinds)
            table["offspring"] = litter() if callable(litter) else litter
        if "victim" in shape:  # which keeps cannibals from exploding
            table["rate"] = f"({table['rate']}) / (1 + {table['victim']})"
        return table | ({"dies": True} if "dies" in shape else {})

    def switch(self):
        if len(self.members) == 1:
            return {"actor": self.members[0], "rate": 0.5, "dies": True}
        old, new = self.rng.sample(self.members, 2)
        return {"actor": old, "becomes": new, "rate": f"1 + tanh(fitness({new}) - fitness({old}))"}

    def intervention(self):
        verb, population = self.rng.choice(["set", "add"]), self.rng.choice(self.members)
        changes = {population: {"density": self.number(-1 if verb == "add" else 0, 1)}}
        if self.parameters and self.rng.random() < 0.5:
            changes[self.rng.choice(list(self.parameters))] = self.number(0.1, 0.5)
        return {"at": self.rng.choice([0, 0.25, 0.5, 0.75]), verb: changes}
