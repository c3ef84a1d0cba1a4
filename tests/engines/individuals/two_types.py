"""Models with a mutating trait that have an exact equivalent in counts.

A mutation far wider than the range redraws `p` uniformly, and the events read only `z = p > 0.5`.
So x is two types, and a newborn has the other type with half the chance of mutation.
"""

import abm
from tests.sampling import births, deaths

CHANCE = 0.6
FIGHT = {"actor": "x", "victim": "x"}
HUNT = {"actor": "y", "victim": "x", "offspring": 0.5}

CASES = {
    "own trait and running sums": {
        "events": {"death": deaths("(1 + z) * sum(x, 2 - z) / 4 + mean(x, (z - mean(x, z))^2)")}
    },
    "a kernel between actor and victim": {
        "events": {"fight": {**FIGHT, "rate": "exp(-2 * (z - 0.7 * victim.z)^2)"}}
    },
    "both die, and leave young elsewhere": {
        "events": {
            "fight": {**FIGHT, "rate": "z / 2", "dies": True, "offspring": "1.5 + victim.z"}
            | {"into": "y"}
        }
    },
    "no bound from intervals": {
        "events": {"fight": {**FIGHT, "rate": "if(z > victim.z, 2 / (z - victim.z), 0.1)"}}
    },
    "a hopelessly loose bound": {
        "events": {"death": deaths("(1 + z) * exp(40 * z * x) / exp(40 * z * x)")}
    },
    "no bound, in time": {"events": {"death": deaths("1 / abs(z - 0.5 + 0.2 * sin(9 * t))")}},
    "a pulse for one type": {"events": {"death": deaths("if(t > 0.7 and t < 0.701, 900 * z, 0)")}},
    "a sum that does not separate": {
        "events": {"hunt": {**HUNT, "rate": "victim.z * sum(x, 1 / (1 + z * y))"}}
    },
    "a sum that reads the victim and the time": {
        "events": {"hunt": {**HUNT, "rate": "sum(x, exp(-t * abs(z - victim.z) * 3))"}}
    },
    "a sum that is singular at zero": {
        "events": {"hunt": {**HUNT, "rate": "if(sum(x, z) > 0, victim.z / sum(x, z), 0)"}}
    },
    "nested sums": {
        "events": {"death": deaths("mean(x, exp(-z * mean(x, 1 / (1 + z * y))))")},
    },
    "moves that follow fitness": {
        "events": {
            "death": deaths("z * x"),
            "leave": {"actor": "x", "rate": "max(0, 2 - thriving) * z", "becomes": "y"},
        }
    },
    "a plastic rule": {
        "w": "clip(1 - z * y, 0, 1)",
        "events": {"hunt": {**HUNT, "rate": "2 * victim.w / (1 + sum(x, w))"}},
    },
    "each its own best response": {
        "w": "optimal",
        "events": {
            "risk": deaths("w * (0.3 + 2 * z) * y + (1 - w) * 0.55"),
            "starve": deaths(1, "y"),
        },
    },
    "a numerical best response": {
        "w": "optimal",
        "events": {"risk": deaths("exp(w * (1 + z) * y) + exp(-3 * w) - 1")},
    },
    "a hunter's best response": {
        "v": "optimal",
        "events": {"hunt": {**HUNT, "rate": "2 * v * victim.z + 0.37 * (1 - v) * (1 - victim.z)"}},
    },
    "a hunter that lags": {
        "v": "optimal(lag=0.3)",
        "events": {"hunt": {**HUNT, "rate": "2 * v * victim.z + 0.37 * (1 - v) * (1 - victim.z)"}},
    },
    "interventions": {
        "events": {"death": deaths("z")},
        "interventions": [{"at": 0.6, "set": {"b": 3}}],
    },
}


def _scenario(case, x, populations, events):
    weighted = " + ".join(f"{name} * fitness({name})" for name in populations)
    traits = {"z": [0, 1], "w": [0, 1]}
    own = {"species": "x", "w": case.get("w", 1)}
    return abm.Scenario(
        {
            "parameters": {"b": 1.5},
            "species": {
                "x": x | {"traits": traits | x.get("traits", {})},
                "y": {"traits": {"v": [0, 1]}},
            },
            "environment": {"thriving": f"({weighted}) / x"},
            "events": events | case["events"],
            "populations": {name: own | each for name, each in populations.items()}
            | {"y": {"density": 0.5, "v": case.get("v", 1)}},
            "interventions": case.get("interventions", []),
            "run": {"size": 12, "until": 1.2, "points": 2},
        }
    )


def mutating(case):
    x = {"traits": {"p": [0, 1]}, "mutation": {"p": {"chance": CHANCE, "sd": 50}}}
    populations = {"both": {"density": 1, "p": 0.25, "z": "p > 0.5"}}
    return _scenario(case, x, populations, {"birth": births("b")})


def counted(case):
    events = {
        "birth": births(f"b * {1 - CHANCE / 2}"),
        "up": births(f"b * {CHANCE / 2}", "low") | {"into": "high"},
        "down": births(f"b * {CHANCE / 2}", "high") | {"into": "low"},
    }
    return _scenario(
        case, {}, {"low": {"density": 1, "z": 0}, "high": {"count": 0, "z": 1}}, events
    )
