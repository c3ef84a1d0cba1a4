"""The errors and the warning that the product raises on purpose."""


class InputError(ValueError):
    """A scenario, option or folder cannot be used. The message names the cause and the remedy."""


class SimulationError(RuntimeError):
    """A valid request failed while it ran."""


class ModelWarning(UserWarning):
    """The result stands, but something about it deserves a look."""
