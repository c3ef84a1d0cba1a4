"""Population games in finite populations. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from abm.errors import InputError as InputError
from abm.errors import ModelWarning as ModelWarning
from abm.errors import SimulationError as SimulationError

if TYPE_CHECKING:
    from abm.model.catalogue import list as list
    from abm.model.catalogue import load as load
    from abm.model.catalogue import new as new
    from abm.model.scenario import Scenario as Scenario

__version__ = "0.1.0"

# Imported on first use, so that `abm --help` loads no numeric library.
_HOMES = {
    "Scenario": "abm.model.scenario",
    "list": "abm.model.catalogue",
    "load": "abm.model.catalogue",
    "new": "abm.model.catalogue",
}

__all__ = ["InputError", "ModelWarning", "SimulationError", *_HOMES]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> Any:
    return sorted(__all__)
