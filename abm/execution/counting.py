"""A progress bar over work that is done one item after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import TypeVar

from abm.execution.progress import Progress

_Item = TypeVar("_Item")


def counted_off(items: Sequence[_Item], unit: str, done: int = 0) -> Iterator[_Item]:
    """`done` more were finished beforehand."""
    with closing(Progress(unit)) as progress:
        progress.total, progress.finished = done + len(items), done
        for item in items:
            yield item
            progress.finished += 1
            if len(items) > 1:
                progress.show(0)
