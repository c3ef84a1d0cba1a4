"""Population games in finite populations. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from abm.commands.options import COMMANDS as _COMMANDS
from abm.errors import InputError as InputError
from abm.errors import ModelWarning as ModelWarning
from abm.errors import SimulationError as SimulationError

if TYPE_CHECKING:
    from abm import agents as agents
    from abm.commands.bifurcate import bifurcate as bifurcate
    from abm.commands.converge import converge as converge
    from abm.commands.dashboard import dashboard as dashboard
    from abm.commands.evolve import evolve as evolve
    from abm.commands.extinction import extinction as extinction
    from abm.commands.invade import invade as invade
    from abm.commands.reach import reach as reach
    from abm.commands.run import run as run
    from abm.commands.spectrum import spectrum as spectrum
    from abm.commands.stability import stability as stability
    from abm.exports.sbml import export as export
    from abm.exports.show import show as show
    from abm.results.result import Result as Result
    from abm.results.storage.folder import read as read
    from abm.scenario.catalogue import list as list
    from abm.scenario.catalogue import load as load
    from abm.scenario.catalogue import new as new
    from abm.scenario.scenario import Scenario as Scenario

__version__ = "0.2.0"

# Imported on first use, so that `abm --help` loads no numeric library.
_HOMES = {
    "Result": "abm.results.result",
    "Scenario": "abm.scenario.scenario",
    "load": "abm.scenario.catalogue",
    "read": "abm.results.storage.folder",
}

__all__ = ["InputError", "ModelWarning", "SimulationError", *_HOMES, *_COMMANDS]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name == "agents":  # not in __all__, so that `import *` does not load Mesa
        return import_module("abm.agents")
    if name in _COMMANDS:
        return import_module("abm.commands.shared.calls").public(name)
    if name not in _HOMES:
        raise AttributeError(f"module 'abm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> Any:
    return sorted([*__all__, "agents"])
