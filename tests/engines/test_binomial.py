"""Survivors follow the binomial distribution, by each way of drawing them."""

import numpy as np
import pytest
from scipy.stats import binom, chisquare

from tests.sampling import deaths, model, trajectories

CASES = [(5, 0.5), (1000, 0.004), (1000, 0.998), (20, 0.5), (40, 0.3), (9000, 0.9), (10**12, 0.3)]


@pytest.mark.parametrize(("count", "chance"), [*CASES, (10**12, 2e-12)])
def test_survivors_are_binomial(count, chance):
    thinning = [{"at": 0, "survive": {"x": chance}}]
    scenario = model({"death": deaths(0)}, {"x": count}, interventions=thinning, run={"cap": 1e13})
    drawn = trajectories("exact", scenario, 100_000).trajectories["count"].to_numpy()[::2]
    law = binom(count, chance)
    edges = np.unique(law.ppf([0.001, *np.linspace(0.02, 0.98, 30), 0.999]))
    edges = edges[edges < count]
    seen = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
    assert chisquare(seen, len(drawn) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-3
