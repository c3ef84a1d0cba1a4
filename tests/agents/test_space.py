"""The Mesa model on Mesa's discrete spaces. tests/space/test_individuals.py has its statistics."""

import copy
import pickle
from collections import Counter

import pytest
from mesa.discrete_space import CellAgent, Network, OrthogonalMooreGrid, OrthogonalVonNeumannGrid

import abm
from abm.agents import Animal, Ecosystem
from abm.agents.space.rates import SiteRates
from tests.sampling import deaths, model
from tests.space.models import logistic, still


def roaming(space, **options):
    return logistic(space, **options) | {"parameters": {"K": 1}}


@pytest.mark.parametrize(
    ("space", "kind", "place", "neighbours"),
    [
        ({"lattice": [4, 3]}, OrthogonalVonNeumannGrid, (3, 0), {(0, 0), (2, 0), (3, 1), (3, 2)}),
        ({"lattice": [5]}, OrthogonalVonNeumannGrid, (0, 0), {(1, 0), (4, 0)}),
        (
            {"lattice": [3, 3], "wrap": False, "neighbours": 8},
            OrthogonalMooreGrid,
            (0, 0),
            {(0, 1), (1, 0), (1, 1)},
        ),
        ({"sites": 3}, Network, 1, {0, 2}),
        ({"links": [["a", "b"], ["b", "c"]], "directed": True}, Network, "b", {"c"}),
    ],
)
def test_the_grid_has_the_links_and_the_animals(space, kind, place, neighbours):
    ecosystem = Ecosystem(roaming(space, size=5), rng=1)
    ecosystem.run_model()
    assert type(ecosystem.grid) is kind
    assert {each.coordinate for each in ecosystem.grid[place].neighborhood} == neighbours
    in_cells = {animal: cell for cell in ecosystem.grid.all_cells for animal in cell.agents}
    assert in_cells == {animal: animal.cell for animal in ecosystem.agents}
    assert ecosystem.density("animal") == len(in_cells) / (5 * len(ecosystem.grid.all_cells)) > 0


def test_a_cell_is_at_its_sites_x_and_y():
    ecosystem = Ecosystem(still({"lattice": [4, 3]}, a={"count": 1, "site": 6}), rng=1)
    assert [each.cell.coordinate for each in ecosystem.agents] == [(2, 1)]


def test_setting_a_cell_changes_the_rates():
    scenario = still({"lattice": [2]}, a={"count": 2, "site": 0})
    ecosystem = Ecosystem(scenario | {"events": {"death": deaths("1000 * x", "a")}}, rng=1)
    moved, left = ecosystem.agents
    moved.cell = ecosystem.grid[1, 0]
    placed = Animal(ecosystem, "a", cell=ecosystem.grid[1, 0])
    ecosystem.step()
    assert [*ecosystem.agents] == [left]
    assert moved.cell is placed.cell is None
    for wrong in (None, (1, 0), Ecosystem(scenario).grid[1, 0]):
        with pytest.raises(abm.InputError, match="a cell of this model's grid"):
            left.cell = wrong


def test_an_animal_with_no_cell_goes_to_an_evenly_drawn_one():
    ecosystem = Ecosystem(still({"sites": 4}, a={"count": 0}), rng=1)
    shares = Counter(Animal(ecosystem, "a").cell for _ in range(800))
    assert [*shares.values()] == pytest.approx([200] * 4, abs=4 * (800 * 3 / 16) ** 0.5)


def test_without_space_the_cell_is_the_users_own():
    class Walker(Animal, CellAgent):
        pass

    ecosystem = Ecosystem(model({}, {"x": 1}), rng=1)
    grid = OrthogonalMooreGrid((2, 2), random=ecosystem.random)
    walker, plain = Walker(ecosystem, "x"), Animal(ecosystem, "x")
    walker.cell, plain.cell = grid[1, 1], "anything"
    assert (grid[1, 1].agents, walker.cell, plain.cell) == ([walker], grid[1, 1], "anything")


@pytest.mark.parametrize("space", [{"lattice": [12, 12]}, {"lattice": [3]}, {"sites": 3}])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_as_the_original_does(space, clone):
    fire = {"rate": 0.3, "local": True, "survive": {"animal": 0.5}}
    original = Ecosystem(roaming(space, size=3) | {"interventions": [fire]}, rng=1)
    original.step()
    found = []
    for each in (clone(original), original):
        each.run_model()
        found.append({animal.unique_id: animal.cell.coordinate for animal in each.agents})
        assert all(each.grid[animal.cell.coordinate] is animal.cell for animal in each.agents)
        assert sum(len(cell.agents) for cell in each.grid.all_cells) == len(each.agents)
    assert found[0] == found[1] != {}


def test_the_work_for_an_event_does_not_grow_with_the_sites(monkeypatch):
    bound, work = SiteRates._bound, []
    monkeypatch.setattr(SiteRates, "_bound", lambda *args: work.append(1) or bound(*args))
    scenario = roaming({"lattice": [25, 25]}, size=4, move="(2 + sin(t)) * everywhere(animal)")
    ecosystem = Ecosystem(scenario, rng=1)
    ecosystem.run_model()
    assert ecosystem.event_count < len(work) < 4 * ecosystem.event_count
