"""Life tables on a machine with little memory."""

import pytest

import abm
from abm.engines.individuals import lives, storage
from tests.sampling import trajectories


def test_a_recording_that_does_not_fit_is_stopped(monkeypatch):
    scenario = abm.load("refuge", preset="evolving")
    monkeypatch.setattr(storage, "held_memory", lambda: 0)
    monkeypatch.setattr(storage, "free_memory", lambda: 2_000_000)
    with pytest.raises(abm.SimulationError, match="lives=False"):
        trajectories("agents", scenario, 1, lives=True)


def test_a_table_that_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(lives, "free_memory", lambda: 1000)
    with pytest.raises(abm.SimulationError, match="lives=False"):
        len(trajectories("agents", abm.load("refuge"), 1, until=1, lives=True).individuals)
