"""The mean field and theory beside a simulation. Their failure costs a note, never the run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.engines.schedule import UnforeseenError
from abm.model.history import evolving
from abm.model.spec import Spec
from abm.problems import printable
from abm.theory.prediction import SEVERAL_RESPONSES, Prediction

if TYPE_CHECKING:
    from abm.engines.ode import Trajectory


def attempt(what: str, predict: Callable[[], Prediction[Any]]) -> Prediction[Any]:
    try:
        return predict()
    except UnforeseenError as reason:
        return Prediction(None, f"{what} is not worked out, because {reason}.")
    except Exception as error:  # whatever went wrong, hours of replicates may hang on this
        return Prediction(None, f"{what} could not be worked out: {printable(str(error), 600)}")


@dataclass
class MeanField:
    """`distribution` is of the evolving traits, by trait, time and bin."""

    path: Trajectory | None = None
    distribution: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def solve_mean_field(spec: Spec, times: np.ndarray) -> MeanField:
    from abm.engines import ode

    try:
        if evolving(spec):
            from abm.engines import trait_grid

            path, distribution, note = trait_grid.solve(spec, times)
        else:
            path, distribution, note = ode.solve(spec, times), None, ""
    except UnforeseenError as reason:
        mutate = "traits mutate and " * bool(evolving(spec))
        return MeanField(notes=[f"There is no single mean field, because {mutate}{reason}."])
    doubts = [] if path is None else path.notes + [SEVERAL_RESPONSES] * path.several
    return MeanField(path, distribution, [note], doubts)


def try_mean_field(spec: Spec, times: np.ndarray) -> MeanField:
    found = attempt("The mean field", lambda: Prediction(solve_mean_field(spec, times)))
    return found.value or MeanField(doubts=[found.note])
