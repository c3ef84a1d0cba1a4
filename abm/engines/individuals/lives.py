"""The life table: one row for each individual that ever lived."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from abm.engines.individuals.storage import too_many_lives
from abm.engines.individuals.world import BY_INTERVENTION, NOBODY
from abm.machine import free_memory
from abm.model.spec import Spec

if TYPE_CHECKING:
    import pandas as pd

_BYTES_PER_LIFE = 72
"""At the peak of building the table, beside 8 for each trait."""


def life_table(spec: Spec, batches: Sequence[Mapping[str, np.ndarray]]) -> pd.DataFrame:
    """From the `extras` of batches that ran with `Job.lives`, in order from the first replicate.

    `population` and the traits are those that the individual had last, when it died or the run
    stopped. So is its `site` in space, which a record holds after the traits. A trait that has the
    name of another column is in `trait.NAME`.
    """
    lives = sum(len(batch["lives"]) for batch in batches)
    traits = list(dict.fromkeys(name for each in spec.species.values() for name in each.traits))
    if lives * (_BYTES_PER_LIFE + 8 * len(traits)) > free_memory():
        raise too_many_lives(lives)
    try:
        return _table(spec, batches, traits)
    except MemoryError:
        raise too_many_lives(lives) from None


def _table(
    spec: Spec, batches: Sequence[Mapping[str, np.ndarray]], traits: Sequence[str]
) -> pd.DataFrame:
    import pandas as pd  # slow to import, and most runs need no table

    records = [batch["lives"] for batch in batches]

    counts = np.concatenate([batch["life_counts"] for batch in batches])
    ended = np.concatenate([each["id"] for each in records]) + np.repeat(
        counts.cumsum() - counts, counts
    )
    by_id = np.empty_like(ended)
    by_id[ended] = np.arange(len(ended))
    del ended

    def column(name: str) -> np.ndarray:
        values = np.concatenate([each[name] for each in records])
        return values if name in ("parent", "born") else values[by_id]

    def ids(name: str) -> pd.arrays.IntegerArray:
        values = column(name)
        return pd.arrays.IntegerArray(values, values == NOBODY)

    replicates = np.arange(len(counts))
    compact = np.int32 if replicates.max(initial=0) < 2**31 else np.int64
    causes = list(dict.fromkeys([*(event.name for event in spec.events), "intervention"]))
    cause, population = column("cause"), column("population")
    cause[cause == BY_INTERVENTION] = causes.index("intervention")
    table = {
        "replicate": np.repeat(replicates.astype(compact), counts),
        "id": np.concatenate([np.arange(count, dtype=np.int32) for count in counts]),
        "parent": ids("parent"),
        "population": pd.Categorical.from_codes(population, spec.names),
        "born": column("born"),
        "died": column("died"),
        "cause": pd.Categorical.from_codes(cause, causes),
        "killer": ids("killer"),
    }
    if spec.space:
        sites = np.concatenate([each["traits"][:, -1] for each in records])
        table["site"] = sites.astype(np.int32)[by_id]
    taken = set(table)
    for name in traits:
        table[f"trait.{name}" if name in taken else name] = _trait(spec, name, records)[by_id]
    return pd.DataFrame(table, copy=False)


def _trait(spec: Spec, name: str, records: Sequence[np.ndarray]) -> np.ndarray:
    """Missing for species that lack it. A record holds its own species' traits, in their order."""
    owned = [list(spec.species[population.species].traits) for population in spec.populations]
    places = np.array([names.index(name) if name in names else -1 for names in owned], np.int16)
    values, start = np.full(sum(map(len, records)), np.nan), 0
    for each in records:
        held_at = places[each["population"]]
        for place in set(places) - {-1}:
            part = values[start : start + len(each)]
            np.copyto(part, each["traits"][:, place], where=held_at == place)
        start += len(each)
    return values
