"""Individuals with ages and delays against a Mesa loop written by hand."""

from collections import deque

import mesa
import numpy as np

import abm
from analysis.benchmark.timing import Stopwatch, require_agreement, running, table

_SIZE, _UNTIL = 1000, 10
_LAYING, _CROWDING, _DELAY, _AGEING = 3.0, 0.5, 1.0, 0.5


def _scenario(size: int) -> abm.Scenario:
    """Juveniles compete, and mature after a fixed time. Adults' deaths rise with age."""
    events = {
        "lay": {"actor": "adult", "rate": _LAYING, "offspring": 1, "into": "juvenile"},
        "crowding": {"actor": "juvenile", "rate": f"{_CROWDING} * juvenile", "dies": True},
        "mature": {"actor": "juvenile", "after": _DELAY, "becomes": "adult"},
        "old_age": {"actor": "adult", "rate": f"{_AGEING} * age", "dies": True},
    }
    populations = {
        "juvenile": {"species": "fly", "density": 0},
        "adult": {"species": "fly", "density": 1, "age": _DELAY},
    }
    run = {"size": size, "until": _UNTIL, "points": 11}
    return abm.Scenario(
        {"species": {"fly": {}}, "events": events, "populations": populations, "run": run}
    )


class Fly(mesa.Agent):
    def __init__(self, model: mesa.Model, born: float, stage: list["Fly"]) -> None:
        super().__init__(model)
        self.born = born
        self.enter(stage)

    def enter(self, stage: list["Fly"]) -> None:
        self.stage, self.place = stage, len(stage)
        stage.append(self)

    def leave(self) -> None:
        last = self.stage.pop()
        if last is not self:
            self.stage[self.place], last.place = last, self.place
        self.stage = []


def _mesa_loop(seed: int) -> tuple[float, float]:
    """With a queue for the delay, and rejection against the oldest adult's rate of death."""
    model = mesa.Model(rng=seed)
    random, now = model.random, 0.0
    juveniles: list[Fly] = []
    adults: list[Fly] = []
    maturing, seniority = deque[Fly](), deque(Fly(model, -_DELAY, adults) for _ in range(_SIZE))
    while True:
        while maturing and maturing[0].stage is not juveniles:
            maturing.popleft()
        while seniority and seniority[0].stage is not adults:
            seniority.popleft()
        due = maturing[0].born + _DELAY if maturing else np.inf
        horizon = min(due, now + 0.1, _UNTIL)
        oldest = horizon - seniority[0].born if seniority else 0.0
        laying, crowding = _LAYING * len(adults), _CROWDING * len(juveniles) ** 2 / _SIZE
        total = laying + crowding + _AGEING * oldest * len(adults)
        now = min(now + random.expovariate(total), horizon)
        if now == _UNTIL:
            return len(juveniles) / _SIZE, len(adults) / _SIZE
        if now == due:
            seniority.append(fly := maturing.popleft())
            fly.leave()
            fly.enter(adults)
        elif now < horizon:
            if (target := random.random() * total) < laying:
                maturing.append(Fly(model, now, juveniles))
                continue
            fly = random.choice(juveniles if target < laying + crowding else adults)
            if fly.stage is juveniles or random.random() * oldest < now - fly.born:
                fly.leave()
                fly.remove()


def report(stopwatch: Stopwatch) -> None:
    sizes = {f"`--method agents`, size {size:,}": size for size in (_SIZE, 100 * _SIZE)}
    timings = stopwatch.race(
        {name: running(_scenario(size), lives=False) for name, size in sizes.items()}
        | {
            "loop": lambda count, seed: np.array(
                [_mesa_loop(seed * 10**6 + i) for i in range(count)]
            )
        }
    )
    loop, ours = timings.pop("loop"), next(iter(timings.values()))
    result = ours.outputs[0]
    ends = [[each[key][-1] for each in result.populations.values()] for key in ("mean", "sd")]
    require_agreement("The Mesa loop", np.concatenate(loop.outputs), *ends, result.replicates)
    rows: list[list[str | float]] = [
        [name, each.events_per_second / 1e6, each.over(loop) * sizes[name] / _SIZE]
        for name, each in timings.items()
    ]
    rows.append([f"Mesa loop, size {_SIZE:,}", loop.pace * ours.events_per_replicate / 1e6, 1])
    table(
        "Individuals with ages and delays, on one core",
        ["Engine", "Million events per second", "Ratio to the Mesa loop"],
        rows,
    )
