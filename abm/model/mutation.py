"""The size of a trait's mutations, and its range."""

from __future__ import annotations

import math
from collections.abc import Mapping

from abm.errors import InputError
from abm.expressions.graph import Expr, var
from abm.model.resolve import TraitKey
from abm.model.spec import Spec

BINS = 100
"""A trait's distribution is reported in this many equal parts of its range."""


def chance_and_sd(spec: Spec, key: TraitKey, values: Mapping[Expr, float]) -> tuple[float, float]:
    """Under the given inputs, which an intervention may have changed since the file was checked."""
    species = spec.species[spec.populations[key[0]].species]
    chance, sd = (values[var("input", (part, *key))] for part in ("chance", "sd"))
    if not (0 <= chance <= 1 and 0 <= sd < math.inf):
        raise InputError(
            f"{spec.locate(f'species.{species.name}.mutation.{key[1]}')}: after an intervention "
            f"the chance is {chance:g} and the sd {sd:g}. Keep the chance from 0 to 1, and the sd "
            "at 0 or more."
        )
    return chance, sd


def trait_range(spec: Spec, key: TraitKey) -> tuple[float, float]:
    return spec.species[spec.populations[key[0]].species].traits[key[1]]
