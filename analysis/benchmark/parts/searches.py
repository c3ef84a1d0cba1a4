"""Best responses that no formula gives, and that are searched for at every event."""

import abm
from analysis.benchmark.timing import Stopwatch, running, table

_SATURATING = "1 - exp(-3 * u)"
_KINKED = f"min({_SATURATING}, 0.5 + 0.3 * u)"
_GAMES = {
    "concave": (f"2 * ({_SATURATING})", "x * (0.5 + u)", "u"),
    "concave, with crowding": (f"2 * ({_SATURATING})", "0.5 * x + u * sum(x, u)", "u"),
    "a kink": (f"2 * {_KINKED}", "x * (0.5 + u)", "u"),
    "a kink, with crowding": (f"2 * {_KINKED}", "0.5 * x + u * sum(x, u)", "u"),
    "two traits": ("2 + u + w", "x * (2 + u^2 + 2 * w^2 + u * w)", "uw"),
}


def _forager(gain: str, risk: str, traits: str) -> abm.Scenario:
    events = {
        "gain": {"actor": "x", "rate": gain, "offspring": 1},
        "risk": {"actor": "x", "rate": risk, "dies": True},
    }
    return abm.Scenario(
        {
            "species": {"x": {"traits": {trait: [0, 1] for trait in traits}}},
            "events": events,
            "populations": {"x": {"density": 1, **dict.fromkeys(traits, "optimal")}},
            "run": {"size": 500, "until": 2, "points": 3},
        }
    )


def _row(stopwatch: Stopwatch, name: str) -> list[str | float]:
    title, scenario = f"Numerical best response: {name}", _forager(*_GAMES[name])
    return [
        name,
        1e6 / stopwatch.beside_release(title, running, scenario)["ours"].events_per_second,
    ]


def report(stopwatch: Stopwatch) -> None:
    table(
        "Numerical best responses, on one core",
        ["Payoff", "Microseconds per event"],
        (_row(stopwatch, name) for name in _GAMES),
    )
