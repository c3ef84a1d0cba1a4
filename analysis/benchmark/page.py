"""What the benchmark prints, put in its place on the manual's page."""

import contextlib
import io
import re
import sys
from collections.abc import Iterator

from analysis.benchmark.release import ROOT

PAGE = ROOT / "docs" / "performance.md"


class _Echo(io.StringIO):
    def write(self, text: str) -> int:
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


@contextlib.contextmanager
def section(name: str, write: bool) -> Iterator[None]:
    """With `write`, what is printed inside replaces the page's block of this name, or is added."""
    with contextlib.redirect_stdout(_Echo()) as printed:
        yield
    if write:
        block = f"<!-- benchmark: {name} -->\n\n{printed.getvalue().strip()}\n\n<!-- end -->"
        old = re.compile(f"<!-- benchmark: {name} -->.*?<!-- end -->", re.DOTALL)
        text, found = old.subn(lambda _: block, PAGE.read_text("utf-8"))
        PAGE.write_text(text if found else f"{text}\n{block}\n", "utf-8")
