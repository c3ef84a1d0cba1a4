import pytest

import abm

CLEAN = """\
title = "Křivan's prey"

[parameters]
r = 1.5  # births
K = 2
d = 0.5

[species.prey]
traits = { p = [0, 1] }

[species.predator]

[environment]
hidden = "sum(prey, 1 - p)"

[events.birth]
actor = "prey"
rate = "r * p"
offspring = 1

[events.crowding]
actor = "prey"
rate = "hidden^2 / K"
dies = true

[events.predation]
actor = "predator"
victim = "prey"
rate = "d * victim.p"

[populations]
resident = { species = "prey", density = 2, p = 0.5 }
mutant = { species = "prey", count = 1, p = 0.9, mutant = true }
predator = { density = 1 }

[[interventions]]
at = 5
set = { K = 3 }

[run]
size = 100
until = 10

[presets.rich]
K = 4
"""


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """Load a small, valid file as my.toml, after replacing texts in it and encoding it."""
    monkeypatch.chdir(tmp_path)

    def load(*pairs, encoding="utf-8"):
        text = CLEAN
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "my.toml").write_bytes(text.encode(encoding))
        return abm.load("my.toml")

    return load


@pytest.fixture
def refusal(edited):
    """The message that such a file is refused with."""

    def message(*pairs, **options):
        with pytest.raises(abm.InputError) as caught:
            edited(*pairs, **options)
        return str(caught.value)

    return message
