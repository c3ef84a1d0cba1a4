"""Whether a folder holds the experiment that is being asked for."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from abm.problems import printable
from abm.scenario.decoding import flatten

_WITHOUT_EFFECT = ("title", "description", "citation", "group", "presets", "format")
_LISTED = 3


def difference(there: Mapping[str, Any], here: Mapping[str, Any]) -> str:
    """How two headings of result.json differ, or "". A seed of None here matches any."""
    if there["command"] != here["command"]:
        return f"the command is {there['command']} there and {here['command']} here"
    old, new = _facts(there), _facts(here)
    if here["seed"] is None:
        new["seed"] = old["seed"]
    differing = [key for key in old | new if old.get(key) != new.get(key)]
    described = [
        f"{printable(key)} is {_shown(old.get(key))} there and {_shown(new.get(key))} here"
        for key in differing[:_LISTED]
    ]
    more = len(differing) - _LISTED
    return "; ".join(described) + f"; and {more} more" * (more > 0)


def _facts(heading: Mapping[str, Any]) -> dict[str, Any]:
    scenario, options = heading["scenario"], heading["options"]
    effective = {key: value for key, value in scenario.items() if key not in _WITHOUT_EFFECT}
    effective["parameters"] = {
        name: given.get("value") if isinstance(given, dict) else given
        for name, given in scenario.get("parameters", {}).items()
    }
    return {
        **dict(flatten(effective)),
        **dict(flatten(options)),
        "seed": heading["seed"],
        "the order of populations": [*scenario.get("populations", ())],
        "the order of events": [*scenario.get("events", ())],
        "the order of --vary": [*options.get("vary", ())],
    }


def _shown(value: Any) -> str:
    return "not set" if value is None else printable(json.dumps(value, ensure_ascii=False), 60)
