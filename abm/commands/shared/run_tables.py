"""The tidy tables of `run`. They are made when first asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from abm.engines.rehearsal.schedule import sampling_times
from abm.model.history import evolving
from abm.model.resolve import TraitKey
from abm.model.spec import Spec

_TRAIT_PREFIXES = {"mean": "trait_", "mean_field": "mean_field_"}


def _rows(spec: Spec, repeats: int) -> dict[str, Any]:
    """A row for each time and population, so many times over."""
    import pandas as pd

    populations = len(spec.populations)
    codes = np.tile(np.arange(populations, dtype=np.int16), repeats * spec.points)
    return {
        "time": np.tile(np.repeat(sampling_times(spec), populations), repeats),
        "population": pd.Categorical.from_codes(codes, spec.names),
    }


def _trait_columns(
    prefix: str, shape: tuple[int, ...], values: Mapping[TraitKey, np.ndarray]
) -> dict[str, np.ndarray]:
    columns = {name: np.full(shape, np.nan) for name in dict.fromkeys(name for _, name in values)}
    for (index, name), played in values.items():
        columns[name][..., index] = played
    return {prefix + name: column.ravel() for name, column in columns.items()}


def summary(
    spec: Spec,
    columns: Mapping[str, np.ndarray],
    played: Mapping[str, Mapping[TraitKey, np.ndarray]],
    changing: Sequence[TraitKey],
) -> dict[str, Any]:
    table = _rows(spec, 1) | {name: values.ravel() for name, values in columns.items()}
    for kind, found in played.items():
        values = {key: found[key] for key in changing if key in found}
        table |= _trait_columns(_TRAIT_PREFIXES[kind], (spec.points, len(spec.names)), values)
    return table


def trajectories(spec: Spec, kept: np.ndarray, changing: Sequence[TraitKey]) -> dict[str, Any]:
    populations = len(spec.populations)
    counts = kept[..., :populations]
    played = {key: kept[..., populations + place] for place, key in enumerate(changing)}
    return {
        "replicate": np.repeat(np.arange(len(kept)), spec.points * populations),
        **_rows(spec, len(kept)),
        "density": (counts / spec.total_size).ravel(),
        "count": counts.ravel(),
        **_trait_columns(_TRAIT_PREFIXES["mean"], counts.shape, played),
    }


def distribution(
    spec: Spec, counts: np.ndarray | None, mean_field: np.ndarray | None
) -> dict[str, Any]:
    """The density in each bin of each evolving trait, from arrays by trait, time and bin."""
    from abm.model.mutation import BINS

    keys = evolving(spec)
    ranges = [spec.species[spec.populations[index].species].traits[name] for index, name in keys]
    centres = [low + (high - low) * (np.arange(BINS) + 0.5) / BINS for low, high in ranges]
    each = spec.points * BINS
    return {
        "time": np.tile(np.repeat(sampling_times(spec), BINS), len(keys)),
        "population": np.repeat([spec.names[index] for index, _ in keys], each),
        "trait": np.repeat([name for _, name in keys], each),
        "value": np.concatenate([np.tile(values, spec.points) for values in centres]),
        "density": np.nan if counts is None else counts.ravel() / spec.total_size,
        "mean_field": np.nan if mean_field is None else mean_field.ravel(),
    }


def distributions(spec: Spec, chunks: Sequence[np.ndarray]) -> dict[str, Any]:
    """Each replicate's own, from counts by replicate, trait, time and bin."""
    import pandas as pd

    counts, bins = np.concatenate(chunks), distribution(spec, None, None)
    table: dict[str, Any] = {"replicate": np.repeat(np.arange(len(counts)), counts[0].size)}
    for name in ("time", "population", "trait", "value"):
        labels, codes = np.unique(bins[name], return_inverse=True)
        codes = np.tile(codes, len(counts))
        named = labels.dtype.kind == "U"
        table[name] = pd.Categorical.from_codes(codes, labels.tolist()) if named else labels[codes]
    return table | {"density": counts.ravel() / spec.total_size}
