import re
from pathlib import Path

from abm import limits

DOCS = Path(__file__).parents[2] / "docs"


def test_the_manual_states_the_limits():
    table = (DOCS / "scenarios.md").read_text(encoding="utf-8").partition("## Limits")[2]
    stated = re.findall(r"\| ([\d,]+) \|", table)
    unstated = ("COUNT", "PROBLEMS_LISTED", "FEW_")  # nothing is refused for being more than few
    values = [
        v for name, v in vars(limits).items() if name.isupper() and not name.startswith(unstated)
    ]
    assert sorted(stated) == sorted(f"{value:,}" for value in values)
