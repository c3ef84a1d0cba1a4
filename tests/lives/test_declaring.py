"""What a scenario may say about lives, and what refuses them."""

import pytest

import abm
from tests.lives.models import SURVIVAL, cohort, maturation
from tests.sampling import deaths, densities, model

TEXT = """\
[parameters]
wait = 1
[species.bug]
traits = { p = [0, 1] }
[species.moth]
[populations]
egg = { species = "bug", count = 5, p = 0.5 }
grub = { species = "bug", count = 5, p = "wait / 2" }
moth = { count = 0 }
[events]
hatch = { actor = "egg", after = "wait", becomes = "grub" }
[run]
until = 1
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('after = "wait"', 'after = "wait", rate = 1', ':11: .*either "after" or "rate". Remove'),
        ('after = "wait"', "after = -1", ":11: events.hatch.after: .*not -1. Change it"),
        ('after = "wait"', 'after = "1 - 2 * wait"', ":11: .*not negative, not -1"),
        ('after = "wait"', 'after = "normal(0, 1)"', r":11: .*50% of the draws.*max\(0"),
        ('after = "wait"', 'after = "egg"', ':11: .*not "egg". Give the event a rate'),
        ('after = "wait"', 'after = 1, victim = "moth"', ":11: .*remove the victim"),
        ('actor = "egg", after = "wait", becomes', "after = 1, into", ":11: .*Add actor"),
        ('"grub" }', '"moth", keeps = ["p"] }', ':11: .*moth has no trait "p" to keep. Declare'),
        ('"grub" }', '"moth", keeps = true }', ':11: .*moth has no trait "p"'),
        ('"grub" }', '"grub", keeps = ["p"] }', ":11: .*in grub, p follows a rule"),
        ('"grub" }', '"grub", keeps = ["P"] }', ':11: .*Did you mean "p"'),
        ('"grub" }', '"grub", keeps = "p" }', ":11: .*expected true, or a list"),
        ('becomes = "grub"', "offspring = 1, keeps = true", ":11: .*inherit anyway"),
        ("p = 0.5", 'p = "uniform(0, 2)"', r":7: .*50% of the draws.*clip\(\.\.\., 0, 1\)"),
        ("p = 0.5", 'p = "uniform(0, moth)"', ':7: .*only parameters and draws.*"moth"'),
        ("p = 0.5", "p = 0.5, age = -2", ":7: populations.egg.age: .*not -2"),
        ("[events]", '[environment]\nold = "age"\n[events]', r":11: .*mean\(NAME, age\)"),
    ],
)
def test_a_mistake_has_its_line_and_fix(tmp_path, old, new, message):
    (file := tmp_path / "bugs.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(abm.InputError, match=f"bugs.toml{message}"):
        abm.load(file)


@pytest.mark.parametrize(
    ("case", "field"),
    [
        ("deaths at 2 * age", "events.die.rate: .*ages"),
        ("a drawn delay", "events.die.after: .*delays"),
        ("a drawn trait", "populations.x.p: .*drawn traits"),
        ("a kept trait", "events.grow.keeps: .*keep"),
    ],
)
def test_what_follows_counts_refuses_by_name(case, field, tmp_path):
    scenario, _ = SURVIVAL[case]
    for method in ("exact", "tau"):
        with pytest.raises(abm.InputError, match=f'{field}.*Use method="agents"'):
            abm.run(scenario, method=method)
    for refusing in (
        lambda: abm.export(scenario, tmp_path / "model.xml"),
        lambda: abm.bifurcate(scenario, vary={"size": [1, 2]}),
        lambda: scenario.rates_of_change(0, [1] * len(scenario.populations)),
    ):
        with pytest.raises(abm.InputError, match=field):
            refusing()


def test_a_declared_age_is_no_age():
    scenario = model({"die": deaths("age")}, {"x": 1}, parameters={"age": 2})
    assert abm.run(scenario, replicates=1, theory=False, workers=1).to_dict()["method"] == "exact"
    assert densities(scenario)[-1, 0] == pytest.approx(0.1353353)


def test_an_age_that_nothing_reads_is_warned_of():
    with pytest.warns(abm.ModelWarning, match="x.age: no formula reads"):
        cohort({"die": deaths(1)}, age=2)


def test_show_prints_them():
    assert "each young becomes adult, once, 1 after it joined" in abm.show(maturation())
    assert "d(adult)/dt" not in abm.show(maturation())
    assert "becomes b, keeping p, at rate 1" in abm.show(SURVIVAL["a kept trait"][0])
    assert "founders aged uniform(0, 2)" in abm.show(SURVIVAL["drawn ages"][0])
    assert "founders aged 3" in abm.show(SURVIVAL["drawn ages"][0], set={"x.age": 3})
    assert "p = uniform(0, 2)" in abm.show(SURVIVAL["a drawn trait"][0])
