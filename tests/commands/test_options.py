"""The table of options, against the functions, their help, their errors and their results."""

import inspect
import pickle
import pydoc
import re
from pathlib import Path

import pytest

import abm
from abm.commands.options import COMMANDS, OPTIONS
from tests.cases import lineage

SPELT = {Path: "PathLike", dict: "Settings|Mapping", list: r"(list|Iterable)\[", object: "Any"}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_function_spells_out_and_explains_the_tables_options(name):
    function, options = getattr(abm, name), COMMANDS[name].options
    parameters = inspect.signature(function).parameters
    assert parameters.keys() == options.keys()
    explained = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for key, option in options.items():
        spelt = SPELT.get(option.type, option.type.__name__)
        assert re.search(f"{spelt}|ScenarioLike|^Any$", parameters[key].annotation), key
        assert re.search(rf"^ +{key} : \w+\n +\w", explained, re.M), key
    assert not re.search(r"--\w", explained)
    assert pickle.loads(pickle.dumps(function)) is function


def test_every_option_belongs_to_a_command():
    assert OPTIONS.keys() == {key for each in COMMANDS.values() for key in each.options}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("run", {"replicates": 0}, "replicates: expected a whole number from 1, not 0."),
        ("run", {"method": "a --size"}, 'method: unknown "a --size".'),
        ("run", {"accuracy": 0.1}, '`accuracy` is the tau-leap\'s. Add method="tau", or'),
        ("run", {"vary": {"b": []}}, "vary b: "),
        ("run", {"force": None}, "force: expected True or False"),
        ("invade", {"target": 5, "fixation": True}, "either `target` or `fixation`"),
        ("invade", {"set": {"x.count": 0}}, 'Introduce one with set={"x.count": 1}, and'),
        ("invade", {"target": 10**14}, 'Raise it with set={"run.cap": ...}'),
        ("bifurcate", {}, 'give one vary="NAME=LOW:HIGH:N"'),
        ("run", {"set": "b=1,d=2"}, 'set "b=1,d=2": give each setting its own `set`.'),
        ("dashboard", {"port": -1}, "port: expected a whole number"),
    ],
)
@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_an_error_in_python_names_the_keyword(name, options, message):
    with pytest.raises(abm.InputError, match=re.escape(message)) as raised:
        getattr(abm, name)(lineage(), **options)
    assert "--" not in re.sub('"[^"]*"', "", str(raised.value))


def test_an_unknown_keyword_is_pythons_usual_error():
    with pytest.raises(TypeError, match=r"run\(\) got an unexpected keyword argument 'target'"):
        abm.run(lineage(), target=3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("run", {"replicates": 2, "until": 1, "method": "agents", "preset": "evolving"}),
        ("invade", {"replicates": 2, "until": 1, "size": 10}),
        ("extinction", {"replicates": 2, "until": 1, "theory": False}),
        ("extinction", {"replicates": 2, "until": 1, "theory": False, "size": 3, "rare": True}),
        ("reach", {"replicates": 2, "until": 1, "when": "predator > 9"}),
        ("converge", {"replicates": 2, "until": 1, "sizes": [10, 20]}),
        ("stability", {}),
        ("bifurcate", {"vary": "K=1,2", "until": 1}),
        ("evolve", {"trait": "prey.p"}),
    ],
)
@pytest.mark.filterwarnings("ignore::abm.ModelWarning")
def test_every_attribute_of_a_result_is_declared_for_editors(name, options):
    result = getattr(abm, name)("refuge", **options)
    kind = type(result)
    assert isinstance(result, abm.Result)
    assert kind.__name__ == inspect.signature(getattr(abm, name)).return_annotation
    declared = {key for each in kind.__mro__ for key in inspect.get_annotations(each)}
    assert {*result.to_dict()} <= {*dir(result)} <= {*declared, *dir(kind), *vars(result)}
