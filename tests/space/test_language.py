"""Reading [space]: links, values, files, and the errors with their lines."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import abm
from tests.space.models import logistic, still

FILE = """\
[space]
{space}

[species.animal]

[events]
move = {{ actor = "animal", {event} }}

[populations]
animal = {{ {animal} }}

[run]
until = 1
{more}"""
USUAL = {
    "space": "sites = 3",
    "event": 'rate = 1, across = "actor"',
    "animal": "density = 1",
    "more": "",
}


def load(folder, **parts):
    (folder / "my.toml").write_text(FILE.format(**USUAL | parts))
    return abm.load(folder / "my.toml")


def weights(space):
    """By source and target, from where movers go in a short time."""
    scenario = still(space, a={"density": 1, "site": 0})
    scenario["events"] = {"seed": {"actor": "a", "rate": 1, "offspring": 1, "into": "b"}}
    scenario["events"]["seed"]["across"] = "offspring"
    scenario["species"]["b"], scenario["populations"]["b"] = {}, {"count": 0}
    scenario = abm.Scenario(scenario)
    rows = [abm.run(scenario, method="ode").populations["b"]["sites"]["mean_field"]]
    for site in range(1, len(rows[0])):
        found = abm.run(scenario, method="ode", set={"a.site": site})
        rows.append(found.populations["b"]["sites"]["mean_field"])
    return np.array(rows) / 2


@pytest.mark.parametrize(
    ("space", "expected"),
    [
        ({"sites": 3}, [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
        ({"lattice": [3], "wrap": False}, [[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]]),
        ({"lattice": [2, 1]}, [[0.5, 0.5], [0.5, 0.5]]),
        ({"links": [[0, 1], [1, 2, 0.3]]}, [[0, 1, 0], [0.5, 0, 0.3], [0, 0.3, 0]]),
        ({"links": [["b", "a"], ["b", "c"]], "directed": True}, [[0, 0.5, 0.5], [0] * 3, [0] * 3]),
        ({"links": [[0, 1]], "sites": 3}, [[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
        ({"links": nx.path_graph(3)}, [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]),
        ({"links": nx.DiGraph([("x", "y", {"weight": 3})])}, [[0, 3], [0, 0]]),
        ({"links": pd.DataFrame({"a": [1], "b": [0], "w": [0.2]})}, [[0, 0.2], [0.2, 0]]),
    ],
)
def test_weights(space, expected):
    assert weights(space) == pytest.approx(np.array(expected), abs=1e-8)


@pytest.mark.parametrize(
    ("parts", "line", "words"),
    [
        ({"space": "sites = 3\nlinks = [\n[0, 1],\n[1, 3]]"}, 5, "no site 3. The 3 sites count"),
        ({"space": "links = [[0, -1]]"}, 2, "no site -1"),
        ({"space": "links = [[0, 1], [1, 7]]\nvalues = { K = [1, 2] }"}, 2, "Mend the numbers"),
        ({"space": 'sites = ["bog", "fen"]\nlinks = [["bog", "fan"]]'}, 3, 'Did you mean "fen"'),
        ({"space": "links = [[0, 1],\n[1, 2, -0.5]]"}, 3, "negative, -0.5. Make it 0 or more"),
        ({"space": "links = [[0, 1, 1], [1, 0, 2]]"}, 2, "add directed = true"),
        ({"space": "sites = 3\nvalues = { K = [1, 2] }"}, 3, "2 values for 3 sites"),
        ({"space": "lattice = [3, 2]\nvalues.K = [[1, 2], [3, 4], [5, 6]]"}, 3, "2 rows of 3"),
        ({"space": "lattice = [10000, 10000]"}, 2, "above the limit of 5,000,000"),
        ({"space": "sites = 100000"}, 2, "above the limit of 40,000,000"),
        ({"space": "lattice = [4, 4]\nneighbours = 6"}, 3, "Write 4, or 8"),
        ({"space": "sites = 3\nwrap = false"}, 3, 'it goes with "lattice"'),
        ({"space": 'links = "none.csv"'}, 2, "there is no file"),
        ({"event": 'rate = "there(animal)", dies = true'}, 7, "no link here. Use it in"),
        ({"event": 'rate = "there(there(animal))", across = "actor"'}, 7, "Move it out"),
        ({"event": 'rate = 1, across = "victim"'}, 7, "the event has no victim"),
        ({"event": 'rate = 1, across = "acter"'}, 7, 'Did you mean "actor"'),
        ({"event": 'rate = "x", across = "actor"'}, 7, "only a lattice has x"),
        ({"animal": "count = 1, site = 3"}, 10, "no site 3. Choose one from 0 to 2"),
        ({"animal": 'density = "1 - site"'}, 10, "comes to -1 at site 2"),
        ({"animal": 'density = "animal"'}, 10, "use an intervention"),
        ({"more": '[[interventions]]\nwhen = "site > 1"\nsurvive.animal = 0'}, 15, "local = true"),
    ],
)
def test_errors_give_the_line_and_a_fix(tmp_path, parts, line, words):
    with pytest.raises(abm.InputError) as error:
        load(tmp_path, **parts)
    assert f"my.toml:{line}: " in str(error.value)
    assert words in str(error.value)


@pytest.mark.parametrize(
    "change",
    [
        {"events": {"e": {"actor": "a", "rate": 1, "across": "actor"}}},
        {"environment": {"share": "everywhere(a > 0)"}},
        {"populations": {"a": {"count": 1, "site": 0}}},
        {"interventions": [{"at": 1, "local": True, "survive": {"a": 0}}]},
    ],
)
def test_its_words_need_space(change):
    scenario = still(None, a={"count": 1}) | change
    del scenario["space"]
    with pytest.raises(abm.InputError, match=r"needs sites. Add a \[space\]"):
        abm.Scenario(scenario)


def test_declared_names_win():
    scenario = still({"lattice": [2]}, a={"density": "x + site"}) | {"parameters": {"x": 5}}
    found = abm.run(scenario, method="ode").populations["a"]["sites"]["mean_field"]
    assert found == pytest.approx([5, 6])


@pytest.mark.parametrize(
    "text",
    [
        "1\n2.5\n3\n4\n",
        "K\n1\n2,5\n3\n4\n",
        "K,\n1,\n2.5,\n3,\n4,\n",
        "1,2.5\n3,4\n",
        "1;2,5\n3;4\n",
        "site,cover,K\n3,0,4\n0,0,1\n1,0,2.5\n2,0,3\n",
        "x,y,K\n0,0,1\n0,1,3\n1,0,2.5\n1,1,4\n",
    ],
)
def test_values_from_a_file(tmp_path, text):
    (tmp_path / "K.csv").write_text(text)
    space = 'lattice = [2, 2]\nvalues = { K = "K.csv" }'
    scenario = abm.Scenario(load(tmp_path, space=space).to_dict())  # it needs no file any more
    assert np.ravel(scenario.to_dict()["space"]["values"]["K"]).tolist() == [1, 2.5, 3, 4]


def test_named_sites_from_files(tmp_path):
    (tmp_path / "links.csv").write_text("to,from,weight\nfen,bog,2\nwood,fen,\n")
    (tmp_path / "K.csv").write_text("site,K\nwood,3\nbog,1\nfen,2\n")
    space = 'links = "links.csv"\nvalues = { K = "K.csv" }'
    result = abm.run(load(tmp_path, space=space, animal='density = "K"'), method="ode")
    start = result.sites.query("time == 0")
    assert [*start["name"]] == ["bog", "fen", "wood"]
    assert [*start["mean_field"]] == pytest.approx([1, 2, 3])
    (tmp_path / "links.csv").write_text("from,to,weight\n0,1,2\n1,2,-1\n")
    with pytest.raises(abm.InputError, match=r"my.toml:2: .*links.csv:3: the weight is negative"):
        load(tmp_path, space='links = "links.csv"')


def test_show_prints_it():
    scenario = logistic({"lattice": [3, 2], "values": {"K": [1, 2, 3, 4, 5, 6]}}, move="there(K)")
    scenario["interventions"] = [{"rate": 1, "local": True, "where": "x > 0", "set": {"K": 1}}]
    text = abm.show(scenario, set={"space.wrap": False})
    for words in (
        "a lattice of 3 × 2 with edges",
        "K = 1, 2, 3, 4, 5, 6",
        "along each link, each animal moves to the far site",
        "where x > 0, each site on its own",
        "outward(there(K)) * animal",
        "K * inward(animal)",
    ):
        assert words in text
