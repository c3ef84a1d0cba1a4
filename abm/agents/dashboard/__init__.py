"""A live page for a scenario, on Mesa's SolaraViz.

`launch` starts `server` in a process of its own, which serves `page`. The page shows a `live` run
with `figures`. Only `server` and `page` need the dashboard extra.
"""

from abm.agents.dashboard.launch import dashboard

__all__ = ["dashboard"]
