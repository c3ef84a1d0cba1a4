"""What commands report of a scenario in space: averages over sites, and the sites themselves."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from abm.engines.rehearsal.schedule import sampling_times
from abm.errors import InputError
from abm.model.sites import X, Y
from abm.model.space.written_out import by_population, declared, excess, written_out
from abm.model.spec import Spec

_MAPPED_VALUES = 4_000_000
_CROWDED = 20  # individuals to a site, from which a few are rare there


def few_sites(spec: Spec, command: str) -> Spec:
    """Written out, for a command that is all theory."""
    if reason := excess(spec):
        raise InputError(
            f"{spec.locate('space')}: {command} cannot take so many sites: {reason}. Use fewer, "
            "or follow the mean field with abm run --method ode."
        )
    return written_out(spec)


def averages(spec: Spec, state: np.ndarray) -> dict[str, Any]:
    """By declared population, of densities that are written out along the last axis."""
    whole = declared(spec)
    means = by_population(state[..., : len(spec.populations)], whole.sites).mean(axis=-1)
    return dict(zip(whole.names, means.T if means.ndim > 1 else means.tolist(), strict=True))


def each_site(spec: Spec, state: np.ndarray) -> dict[str, Any]:
    """The key "sites" with those densities themselves, if there is space."""
    whole = declared(spec)
    rows = by_population(state[: len(spec.populations)], whole.sites).tolist()
    return {"sites": dict(zip(whole.names, rows, strict=True))} if whole.space else {}


def greatest(spec: Spec, values: Mapping[int, Any], rank: Any = float) -> dict[str, Any]:
    """By declared population, the greatest at any of its sites. One that is unknown prevails."""
    whole, found = declared(spec), dict[str, list[Any]]()
    for index, value in values.items():
        found.setdefault(whole.names[index // whole.sites], []).append(value)
    return {name: None if None in own else max(own, key=rank) for name, own in found.items()}


def sparse_sites(spec: Spec) -> list[str]:
    """A caveat on the theory of invasions, where one mutant is much of its site."""
    each = sum(one.start.count for one in spec.populations if not one.replaces) / spec.sites
    if spec.sites == 1 or each >= _CROWDED:
        return []
    return [
        f"At only {each:.3g} to a site, even one mutant is not rare at its own. Fitness, branching "
        "and the mean field assume that it is, and may be far off."
    ]


def mapped_samples(spec: Spec, points: int = 1) -> tuple[int, ...]:
    """Those at which a run, or one of so many points of a sweep, records every site."""
    if spec.space is None:
        return ()
    room = _MAPPED_VALUES // (points * spec.sites * len(spec.populations))
    stride = -(-(spec.points - 1) // max(room - 1, 1))
    return tuple(range(spec.points - 1, -1, -max(stride, 1)))[::-1]


def report_sites(
    spec: Spec,
    mapped: tuple[int, ...],
    densities: Mapping[str, np.ndarray | None],
    counts: np.ndarray | None,
    answer: Any,
) -> None:
    """Add to a run's answer. The arrays are by mapped sample, population and site."""
    if not mapped:
        return
    unknown = np.broadcast_to(np.nan, (len(mapped), len(spec.populations), spec.sites))
    columns = {key: unknown if each is None else each for key, each in densities.items()}
    for index, name in enumerate(spec.names):
        last = {key: each[-1, index] for key, each in columns.items()}
        answer.data["populations"][name]["sites"] = last
    answer.tables["sites"] = partial(_table, spec, mapped, columns)
    if counts is not None:
        answer.tables["maps"] = partial(_table, spec, mapped, {"count": counts})
    if len(mapped) < spec.points:
        answer.notes.append(
            f"There are many sites, so the tables of them have {len(mapped):,} of the "
            f"{spec.points:,} times, evenly spaced back from the last."
        )


def _table(
    spec: Spec, mapped: tuple[int, ...], columns: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    import pandas as pd

    space, populations = spec.space, len(spec.populations)
    assert space is not None
    site = np.tile(np.arange(space.sites, dtype=np.int32), len(mapped) * populations)
    codes = np.tile(np.arange(populations, dtype=np.int16).repeat(space.sites), len(mapped))
    table = {
        "time": sampling_times(spec)[[*mapped]].repeat(populations * space.sites),
        "population": pd.Categorical.from_codes(codes, spec.names),
        "site": site,
    }
    if space.names:
        table["name"] = pd.Categorical.from_codes(site, space.names)
    if space.shape:
        table |= {k: space.column(e).astype(np.int32)[site] for k, e in (("x", X), ("y", Y))}
    return table | {key: each.ravel() for key, each in columns.items()}
