"""A run cut into stretches within which nothing enters and no intervention happens."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from abm.model.spec import Amount, Spec


@dataclass(frozen=True)
class Change:
    """Add `amount` to a population, or with `replaces` set it to that."""

    population: int
    amount: Amount
    replaces: bool
    founding: bool = False


@dataclass(frozen=True)
class Segment:
    """The changes happen in order at `start`. Only the last segment includes its `end`."""

    start: float
    end: float
    last: bool
    changes: tuple[Change, ...]
    parameters: Mapping[str, float]

    def apply(
        self, state: np.ndarray, *, densities: bool = False, founders: np.ndarray | None = None
    ) -> None:
        """Make the changes in place, along the last axis."""
        for change in self.changes:
            amount = change.amount.density if densities else change.amount.count
            if change.founding and founders is not None:
                amount = founders[..., change.population]  # type: ignore[assignment]
            before = 0 if change.replaces else state[..., change.population]
            state[..., change.population] = np.maximum(before + amount, 0)

    def sampled(self, times: np.ndarray) -> slice:
        """The sampling times that fall in this segment, allowing for their rounding."""
        start, end = np.searchsorted(times, np.array([self.start, self.end]) * (1 - 1e-14))
        return slice(int(start), len(times) if self.last else int(end))


def segments(spec: Spec, also_at: Iterable[float] = ()) -> list[Segment]:
    """The whole run. It starts from nobody: the first changes bring the populations in."""
    changes: dict[float, list[Change]] = {time: [] for time in (0.0, *also_at)}
    for index, population in enumerate(spec.populations):
        entry = Change(index, population.start, False, founding=True)
        changes.setdefault(population.enters, []).append(entry)
    place = {name: index for index, name in enumerate(spec.names)}
    parameters = dict(spec.parameters)
    revised = {}
    for each in spec.interventions:
        now = changes.setdefault(each.at, [])
        now += [Change(place[name], amount, True) for name, amount in each.set_amounts.items()]
        now += [Change(place[name], amount, False) for name, amount in each.add_amounts.items()]
        parameters = parameters | dict(each.set_parameters)
        parameters |= {name: parameters[name] + more for name, more in each.add_parameters.items()}
        revised[each.at] = parameters
    starts = sorted(time for time in changes if time <= spec.until)
    found, current = [], spec.parameters
    for start, end in zip(starts, [*starts[1:], spec.until], strict=True):
        current = revised.get(start, current)
        found.append(Segment(start, end, start == starts[-1], tuple(changes[start]), current))
    return found


def sampling_times(spec: Spec) -> np.ndarray:
    return np.linspace(0.0, spec.until, spec.points)
