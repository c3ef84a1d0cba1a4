"""Evens out two faults of the earlier releases of Mesa 3, which later ones have mended."""

from __future__ import annotations

import inspect
from typing import Any

import mesa


class _CountsItsAgents(mesa.Model):
    """Before 3.4.2, Mesa numbers agents in a class-level table, which keeps every model alive."""

    _last_id = 0

    def register_agent(self, agent: mesa.Agent) -> None:
        mesa.Agent._ids.pop(self, None)
        agent.unique_id = self._last_id = self._last_id + 1
        mesa.Model.register_agent(self, agent)


Model: Any = _CountsItsAgents if hasattr(mesa.Agent, "_ids") else mesa.Model


def show_last_sample_to_batch_run(model: mesa.Model) -> None:
    """Mesa 3.3's batch_run reads samples 0 to `steps - 1`, and so would drop the one at the end."""
    if hasattr(model.datacollector, "_collection_steps"):
        return
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "mesa.batchrunner":
        frame = frame.f_back
    if frame:
        model.steps += 1
