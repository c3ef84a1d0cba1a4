"""The map panel and the film show the tables' numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import abm
from tests.space.models import logistic

RUN = {"seed": 1, "workers": 1, "replicates": 3}
LATTICE = {"lattice": [3, 2], "values": {"K": [1, 2, 3, 4, 5, 6]}}
GRAPH = {"links": [[0, 1], [1, 2]], "values": {"K": [1, 2, 3], "x": [0, 5, 10], "y": [0, 1, 0]}}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_a_lattice_has_the_mean_field_beside_the_replicate(tmp_path):
    abm.run(logistic(LATTICE), **RUN, out=tmp_path)
    result = abm.read(tmp_path)
    assert "map" in result.plots
    replicate, field = result.plot("map", time=1).images
    for image, table, column, size in (
        (replicate, result.maps, "count", 20),
        (field, result.sites, "mean_field", 1),
    ):
        expected = table.query("time == 1").pivot(index="y", columns="x", values=column) / size
        assert np.asarray(image.get_array()) == pytest.approx(expected.to_numpy())
    assert replicate.get_clim() == field.get_clim()
    assert replicate.get_extent()[1] < field.get_extent()[0]
    assert sorted(len(axes.images) for axes in result.plot().axes) == [0, 2]


def test_a_graph_is_drawn_at_its_own_coordinates():
    result = abm.run(logistic(GRAPH), **RUN)
    links, dots = result.plot("map", of="mean").collections
    assert len(links.get_segments()) == 2
    assert [*dots.get_array()] == result.populations["animal"]["sites"]["mean"]
    assert np.asarray(dots.get_offsets()) == pytest.approx(
        np.array([[-1, -0.1], [0, 0.1], [1, -0.1]])
    )


def test_a_ring_is_shown_through_time():
    result = abm.run(logistic({"lattice": [3], "values": {"K": [1, 2, 3]}}), method="ode")
    (mesh,) = result.plot("map").collections
    assert [*mesh.get_array().ravel()] == [*result.sites["mean_field"]]


@pytest.mark.parametrize("space", [LATTICE, GRAPH, {"lattice": [3], "values": {"K": [1, 2, 3]}}])
def test_the_film_has_a_frame_for_each_sample(space, tmp_path):
    abm.run(logistic(space), **RUN, animate=tmp_path / "film.gif")
    with Image.open(tmp_path / "film.gif") as film:
        first = np.array(film.convert("RGB"))
        film.seek(film.n_frames - 1)
        assert film.n_frames == 5
        assert (np.array(film.convert("RGB")) != first).any(axis=-1).mean() > 0.005


def test_a_film_is_refused_before_the_run(tmp_path):
    with pytest.raises(abm.InputError, match=r"\[space\]"):
        abm.run("lotka-volterra", replicates=10**9, animate=tmp_path / "film.gif")
    with pytest.raises(abm.InputError, match=r"ends in \.gif"):
        abm.run(logistic(GRAPH), animate=tmp_path / "film.mp4")
