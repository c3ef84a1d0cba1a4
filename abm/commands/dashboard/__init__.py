"""A live page for the Mesa model, on Solara.

`launch` starts `server` in a process of its own, which serves `page` and its `controls`. The page
shows a `live` run, kept in a `recording`, with `figures`. Only `server`, `page` and `controls` need
the dashboard extra.
"""

from abm.commands.dashboard.launch import dashboard

__all__ = ["dashboard"]
