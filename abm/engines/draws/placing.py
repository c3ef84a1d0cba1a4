"""Drawing the sites of founders, for a scenario that is written out site by site."""

import numpy as np

from abm.engines.draws import streams
from abm.expressions.graph import OPERATIONS
from abm.model.space.written_out import Scatter

_ONE_BY_ONE = 32  # more founders than this are worth a generator for each replicate


def scatter(counts: np.ndarray, founders: Scatter, seed: int, family: tuple, first: int) -> None:
    """Put them into `counts`, which has a row of starts for each replicate from `first` on."""
    words = streams.seeded(seed, (*family, founders.members.start), first, len(counts))
    replacing = founders.replaced is not None
    places = counts[:, founders.replaced or founders.members].astype(np.int64)
    if not replacing:
        places[:] = 1
    drawn = np.zeros_like(places)
    if founders.count <= _ONE_BY_ONE:
        keys, rows = (words[:, 0] >> np.uint64(11)).astype(float), np.arange(len(counts))
        for number in range(founders.count):
            free = places - drawn * replacing
            running = np.where(free.sum(axis=1, keepdims=True) > 0, free, 1).cumsum(axis=1)
            pick = OPERATIONS["random"](keys, np.full(len(keys), float(number))) * running[:, -1]
            drawn[rows, (running <= pick[:, None]).sum(axis=1)] += 1
    else:
        for row, (own, there) in enumerate(zip(words, places, strict=True)):
            random = np.random.default_rng(own)
            taken = min(founders.count, there.sum()) * replacing
            drawn[row] = random.multinomial(founders.count - taken, [1 / len(there)] * len(there))
            picked = random.choice(there.sum(), taken, replace=False, shuffle=False)
            np.add.at(drawn[row], there.cumsum().searchsorted(picked, "right"), 1)
    counts[:, founders.members] = drawn
