import numpy as np
import pytest
from scipy.stats import binom

import abm
from abm.execution.statistics import proportion_interval
from tests.cases import lineage, logistic
from tests.sampling import assert_share


@pytest.mark.parametrize("trials", [30, 1000])
def test_a_proportions_interval_covers_at_every_chance(trials):
    successes = np.arange(trials + 1)
    low, high = np.array([proportion_interval(each, trials) for each in successes]).T
    chances = np.concatenate([np.geomspace(1e-5, 0.05, 200), np.linspace(0.05, 0.999, 200)])
    coverage = np.array(
        [binom.pmf(successes, trials, p)[(low <= p) & (p <= high)].sum() for p in chances]
    )
    assert coverage.min() > 0.92
    assert coverage[200:].mean() == pytest.approx(0.95, abs=0.01)


def assert_honest(interval_for_seed, truth, seeds=2000):
    low, high = np.array([interval_for_seed(seed) for seed in range(seeds)]).T
    covered = (low <= truth) & (truth <= high)
    print(f"coverage {covered.mean():.3f} over {seeds} seeds")
    assert_share(covered, 0.95)


@pytest.mark.verify
@pytest.mark.parametrize("options", [{"replicates": 1000}, {"precision": 0.15, "replicates": 100}])
def test_invasion_intervals_cover_the_truth(options):
    scenario, truth = lineage(1.1, until=1e4), (1 - 1 / 1.1) / (1 - 1.1**-10)

    def interval(seed):
        return abm.invade(
            scenario, target=10, seed=seed, theory=False, workers=1, **options
        ).interval

    assert_honest(interval, truth, seeds=1000)


@pytest.mark.verify
def test_mean_time_intervals_cover_the_truth():
    scenario, options = logistic(until=1e6), {"replicates": 100, "theory": False, "workers": 1}
    assert_honest(
        lambda seed: abm.extinction(scenario, seed=seed, **options).mean_time_interval, 25.6964
    )
