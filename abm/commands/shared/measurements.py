"""What `run` reports of a scenario's measures."""

from __future__ import annotations

import numpy as np

from abm.commands.shared.mean_field import MeanField
from abm.commands.shared.request import Answer
from abm.engines.rehearsal.schedule import sampling_times
from abm.execution.statistics import QUANTILES, mean_and_sd, quantiles
from abm.execution.summaries.trajectories import Trajectories
from abm.model.spec import Spec


def with_measures(
    answer: Answer, spec: Spec, field: MeanField, trajectories: Trajectories | None = None
) -> Answer:
    """The answer, with the key `measures` and the table `measurements` if there are any."""
    if not (names := [*spec.measures]):
        return answer
    solved, unknown = field.path.measures if field.path else {}, np.full(spec.points, np.nan)
    limit = np.column_stack([solved.get(name, unknown) for name in names])
    columns, band = {"mean_field": np.where(np.isinf(limit), np.nan, limit)}, {}
    if trajectories:
        assert trajectories.measured is not None
        assert trajectories.moments is not None
        mean, sd = mean_and_sd(trajectories.measured)
        defined = trajectories.measured[0].astype(np.int64)
        columns = {"mean": mean, "sd": sd, **columns, "defined": defined}
        kept = np.concatenate(trajectories.measures)
        band = dict(zip(QUANTILES, quantiles(kept, tuple(QUANTILES.values())), strict=True))
        answer.notes += [
            f"The measure {name} is not a number in some replicates at some times. Those are left "
            f"out of its mean, and measures.{name}.defined counts the rest."
            for name, counts in zip(names, defined.T, strict=True)
            if (counts < trajectories.moments[0, :, 0]).any()
        ]
    answer.data["measures"] = {
        name: {key: values[:, place] for key, values in columns.items()}
        for place, name in enumerate(names)
    }
    answer.tables["measurements"] = {
        "time": np.repeat(sampling_times(spec), len(names)),
        "measure": names * spec.points,
        **{key: values.ravel() for key, values in (columns | band).items()},
    }
    return answer
