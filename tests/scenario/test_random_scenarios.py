"""Properties that hold for any valid scenario, and for any damage done to one."""

import contextlib
import copy
import pickle
import random
import warnings

import pytest

import abm
from tests.random_scenarios import random_scenario
from tests.sampling import assert_alike, densities, sample

NAMES = [entry["name"] for entry in abm.list()]
SCRAPS = [
    *"\"'[]{}()=,.#\\\n\t\0 -+*/^<>_09eE²−·“λ\ufeff\u2028",
    '"""',
    "[[",
    "inf",
    "nan",
    "1e999",
]
WORDS = ["p", "victim.p", "prey", "resident", "t", "K", "risk", "0", "1e308", "0.5", "optimal"]
WORDS += ["sum(prey,", "mean(mutant,", "fitness(mutant)", "if(", "min(", "log(", "(", ")", ")", ","]
WORDS += ["+", "-", "*", "/", "^", "<", "==", "and", "not", "²"]
JUNK = [None, True, -1, 0, 0.5, 10**400, 1e308, 5e-324, float("nan"), float("inf"), "", "t", "s0"]
JUNK += ["optimal", "optimal(lag=1)", "0/0", "fitness(s0)", "p", [], [0, 1], [[]], [{}], {}]
JUNK += [{"count": 1}, {"": {}}, b"x", 1j, {1}]


@contextlib.contextmanager
def result_or_our_own_error(outcomes):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", abm.ModelWarning)
        try:
            yield
        except abm.InputError as error:
            outcomes.append(str(error))
        else:
            outcomes.append(None)


def assert_both_outcomes(outcomes):
    assert None in outcomes
    refusals = [message for message in outcomes if message is not None]
    assert refusals
    assert all(line.isprintable() and line for each in refusals for line in each.split("\n"))


def test_the_generator_uses_the_whole_language():
    text = repr([random_scenario(seed) for seed in range(24)])
    keys = ["actor", "victim", "dies", "offspring", "into", "becomes", "shares", "enters", "add"]
    for part in [*map(repr, keys), "'set'", "sum(", "mean(", "fitness(", "victim.", "* t)", "if("]:
        assert part in text


@pytest.mark.filterwarnings("error")
def test_scenarios_survive_saving_and_pickling(tmp_path):
    for seed in range(100):
        scenario = abm.Scenario(random_scenario(seed))
        reloaded = abm.load(abm.new(scenario, tmp_path / f"{seed}.toml"))
        assert reloaded == scenario == pickle.loads(pickle.dumps(scenario))
        assert abm.show(reloaded) == abm.show(scenario)


def seeds(quick, all_told):
    return [
        *range(quick),
        *(pytest.param(s, marks=pytest.mark.verify) for s in range(quick, all_told)),
    ]


@pytest.mark.parametrize("seed", seeds(4, 24))
@pytest.mark.parametrize(("engine", "size"), [("agents", 10), ("tau-loop", 10), ("tau-loop", 3000)])
def test_engines_agree(engine, size, seed):
    scenario = abm.Scenario(random_scenario(seed, size=size))
    replicates = 4000 if size == 10 else 500
    reference = sample("exact", scenario, 4 * replicates, seed=1)
    assert_alike(sample(engine, scenario, replicates, seed=2)[:, -1], reference[:, -1])


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_large_populations_follow_the_mean_field(seed):
    scenario = abm.Scenario(random_scenario(seed, size=100_000))
    runs = sample("exact", scenario, 32)[:, -1] / 100_000
    error = runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    bias = 10 / 100_000  # of the order of one individual
    assert (abs(runs.mean(axis=0) - densities(scenario)[-1]) <= 4 * error + bias).all()


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        at, lines = rng.randrange(len(text)), text.split("\n")
        here, there = rng.randrange(len(lines)), rng.randrange(len(lines))
        text = rng.choice(
            [
                text[:at] + text[at + rng.randint(1, 5) :],
                text[:at] + rng.choice(SCRAPS) + text[at + rng.randint(0, 1) :],
                "\n".join(lines[:here] + lines[here + 1 :]),
                "\n".join([*lines[:here], lines[there], *lines[here:]]),
            ]
        )
    return text


def test_damaged_files(tmp_path):
    rng, outcomes, file = random.Random(1), [], tmp_path / "damaged.toml"
    for name in NAMES:
        text = abm.new(name, tmp_path / name).read_text(encoding="utf-8")
        for _ in range(25):
            file.write_text(damaged(text, rng), encoding="utf-8")
            with result_or_our_own_error(outcomes):
                abm.show(file)
    assert_both_outcomes(outcomes)
    assert all(message.startswith(str(file)) for message in outcomes if message)


def test_random_formulas(tmp_path):
    rng, outcomes = random.Random(2), []
    data = abm.load("refuge").to_dict()
    for _ in range(600):
        formula = " ".join(rng.choices(WORDS, k=rng.randint(1, 5)))
        changed = copy.deepcopy(data)
        table, key = rng.choice(
            [
                (changed["events"]["predation"], "rate"),
                (changed["events"]["predation"], "offspring"),
                (changed["environment"], "risk"),
                (changed["populations"]["resident"], "p"),
            ]
        )
        table[key] = formula
        with result_or_our_own_error(outcomes):
            abm.show(changed)
            abm.export(changed, tmp_path / "model.xml", force=True)
    assert_both_outcomes(outcomes)


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_wrong_values_anywhere(tmp_path):
    rng, outcomes = random.Random(3), []
    originals = [random_scenario(seed) for seed in range(20)]
    originals += [abm.load(name).to_dict() for name in ("refuge", "ideal-free", "ideal-free-3")]
    for _ in range(600):
        data = copy.deepcopy(rng.choice(originals))
        table, key = rng.choice(list(places(data)))
        table[key] = rng.choice(JUNK)
        with result_or_our_own_error(outcomes):
            abm.show(data)
            abm.export(data, tmp_path / "model.xml", force=True)
    assert_both_outcomes(outcomes)
