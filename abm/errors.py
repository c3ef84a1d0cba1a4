"""The errors and the warning that the product raises on purpose.

Messages are written with flags, such as --until. A Python caller gets them with keywords.
"""

import contextlib
import re
from collections.abc import Iterator

_FLAG = re.compile(
    r'"[^"]*"'  # the user's own text, which stays as it is
    r"|(?<![^\s(])--(?:"
    r"set (?P<key>[\w.]+)=(?P<value>\.\.\.|[^\s,]*\w)"
    r"|(?P<of>method|vary|trait) (?P<text>exact|tau|agents|ode|NAME=LOW:HIGH:N|\w+\.\w+(?!:))\b"
    r"|(?P<no>no-)?(?P<name>[a-z]+(?:-[a-z]+)?)(?P<heading>(?: \S+)?:)?)"
)


class InputError(ValueError):
    """A scenario, option or folder cannot be used. The message names the cause and the remedy."""


class SimulationError(RuntimeError):
    """A valid request failed while it ran."""


class ModelWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


def as_keywords(message: str) -> str:
    def keyword(found: re.Match[str]) -> str:
        if found["key"]:
            return f'set={{"{found["key"]}": {found["value"]}}}'
        if found["of"]:
            return f'{found["of"]}="{found["text"]}"'
        name = (found["name"] or "").replace("-", "_")
        if found["no"]:
            return f"{name}=False{found['heading'] or ''}"
        if found["heading"]:
            return name + found["heading"]
        return f"`{name}`" if name else found[0]

    return _FLAG.sub(keyword, message)


@contextlib.contextmanager
def naming_keywords() -> Iterator[None]:
    try:
        yield
    except (InputError, SimulationError) as error:
        error.args = (as_keywords(str(error)),)
        raise
