"""A command's function as its callers get it: with the options checked and explained."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache, wraps
from importlib import import_module
from typing import Any

from abm.commands.options import COMMANDS
from abm.commands.shared import checks
from abm.errors import as_keywords, naming_keywords


def function(name: str) -> Callable[..., Any]:
    """It takes its options already checked, and its errors name flags."""
    return getattr(import_module(COMMANDS[name].module), name)


def checked(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    options, defaults = COMMANDS[name].options, function(name).__kwdefaults__ or {}
    found = dict(given)
    for key, value in given.items():
        if key in options and options[key].check and value is not defaults[key]:
            check, *limits = options[key].check
            found[key] = getattr(checks, check)(key, value, *limits)
    return found


@cache
def public(name: str) -> Callable[..., Any]:
    """`abm.NAME`."""
    plain = function(name)

    @wraps(plain)
    def call(*arguments: Any, **options: Any) -> Any:
        with naming_keywords():
            return plain(*arguments, **checked(name, options))

    call.__module__, call.__qualname__ = "abm", name  # where pickle will look for it
    if explained := [
        f"{key} : {option.type.__name__}\n    {as_keywords(option.help)}"
        for key, option in COMMANDS[name].options.items()
    ]:
        call.__doc__ = "\n".join([f"{inspect.getdoc(plain)}\n\nParameters\n----------", *explained])
    return call
