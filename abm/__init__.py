"""Population games in finite populations. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from abm.errors import InputError as InputError
from abm.errors import ModelWarning as ModelWarning
from abm.errors import SimulationError as SimulationError
from abm.experiments.options import COMMANDS as _COMMANDS

if TYPE_CHECKING:
    from abm import agents as agents
    from abm.agents.dashboard import dashboard as dashboard
    from abm.experiments.bifurcate import bifurcate as bifurcate
    from abm.experiments.converge import converge as converge
    from abm.experiments.extinction import extinction as extinction
    from abm.experiments.invade import invade as invade
    from abm.experiments.run import run as run
    from abm.experiments.spectrum import spectrum as spectrum
    from abm.experiments.stability import stability as stability
    from abm.model.catalogue import list as list
    from abm.model.catalogue import load as load
    from abm.model.catalogue import new as new
    from abm.model.sbml import export as export
    from abm.model.scenario import Scenario as Scenario
    from abm.model.show import show as show
    from abm.results.folder import read as read
    from abm.results.result import Result as Result

__version__ = "0.1.0"

# Imported on first use, so that `abm --help` loads no numeric library.
_HOMES = {
    "Result": "abm.results.result",
    "Scenario": "abm.model.scenario",
    "load": "abm.model.catalogue",
    "read": "abm.results.folder",
}

__all__ = ["InputError", "ModelWarning", "SimulationError", *_HOMES, *_COMMANDS]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name == "agents":  # not in __all__, so that `import *` does not load Mesa
        return import_module("abm.agents")
    if name in _COMMANDS:
        return import_module("abm.experiments.calls").public(name)
    if name not in _HOMES:
        raise AttributeError(f"module 'abm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> Any:
    return sorted([*__all__, "agents"])
