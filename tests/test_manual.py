"""The manual's examples run, and its links lead somewhere.

A page's blocks run in order in one empty folder. A comment above a block changes that:
`<!-- file: NAME -->` writes it to a file, and `<!-- not run: REASON -->` leaves it out.
"""

import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

import abm
import abm.agents

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?:<!-- (file|not run): ([^\n]*) -->\n)?```(\w*)[^\n]*\n(.*?)^```", re.M | re.S
)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] != "not run" and block[2] not in ("text", "")]


def command(line, monkeypatch):
    monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
    with pytest.raises(SystemExit) as stopped:
        runpy.run_module("abm", run_name="__main__")
    return stopped.value.code or 0


@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for instruction, file, language, text in examples(page):
        if instruction == "file":
            Path(file).write_text(text, encoding="utf-8")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml" and {"populations", "run"} <= set(tables := tomllib.loads(text)):
            assert abm.run(tables, replicates=1, seed=1).events > 0
        elif language == "sh":
            for line in re.findall(r"^abm .*", text.replace("\\\n", ""), re.M):
                assert command(line, monkeypatch) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    pages = [page for page in PAGES[1:] if page.stem not in ("index", "api")]  # the site's own
    missing = [page for page in pages if str(page.relative_to(ROOT)) not in prose(PAGES[0])]
    assert not missing


@pytest.mark.parametrize("page", ["commands.md", "api.md"])
def test_every_public_name_is_documented(page):
    manual = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert not [name for name in (*abm.__all__, *abm.agents.__all__) if name not in manual]
