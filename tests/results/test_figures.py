"""Single panels, in the user's own axes and style."""

import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import abm

FORMAT_ONE = Path(__file__).parent / "format-1"
FOLDERS = sorted(each.parent for each in FORMAT_ONE.glob("*/result.json"))
COLUMN = (3.4, 2.6)


def column():
    return Figure(figsize=COLUMN, layout="constrained").subplots()


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


@pytest.mark.filterwarnings("ignore:.*it cannot evolve")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_every_panel_of_a_released_folder_fits_a_column(folder):
    result = abm.read(folder)
    assert result.plots
    for kind in result.plots:
        axes = column()
        assert result.plot(kind, ax=axes) is axes
        assert axes.has_data()
        axes.figure.savefig(io.BytesIO(), format="png", dpi=100)
        box = axes.figure.get_tightbbox()
        assert tuple(axes.figure.get_size_inches()) == COLUMN
        assert 0 <= box.x0 < box.x1 <= COLUMN[0], kind
        assert 0 <= box.y0 < box.y1 <= COLUMN[1], kind
        assert axes.get_position().width > 0.5


def test_a_panel_shows_the_numbers_in_the_users_style():
    result = abm.read(FORMAT_ONE / "run")
    first, second = result.scenario.populations[:2]
    mine = {"axes.prop_cycle": mpl.cycler(color=["#112233", "#445566"]), "font.size": 6}
    with mpl.rc_context(mine | {"lines.linewidth": 3, "text.color": "white"}):
        axes = result.plot("series", column())
    np.testing.assert_allclose(line(axes, second).get_ydata(), result.populations[second]["mean"])
    assert to_hex(line(axes, first).get_color()) == "#112233"
    assert line(axes, first).get_linewidth() == 3
    assert line(axes, "mean field").get_color() == "white"
    assert axes.xaxis.label.get_fontsize() == 6
    assert axes.spines["top"].get_visible()


def test_a_panel_makes_its_own_axes_and_can_go_without_a_legend():
    from matplotlib import pyplot

    result = abm.read(FORMAT_ONE / "run")
    name = result.scenario.populations[1]
    axes = result.plot("series", y=name, legend=False)
    assert axes.figure is pyplot.gcf()
    pyplot.close(axes.figure)
    assert (axes.get_ylabel(), axes.get_legend()) == (f"density of {name}", None)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("serie", {}, "no panel .serie. here. This result has: series"),
        (None, {}, "name the panel"),
        ("series", {"y": "nobody"}, "y: cannot draw .nobody."),
        ("series", {"colour": "red"}, "no option .colour.. It takes ax, y, legend"),
        ("series", {"ax": [1, 2]}, "expected one matplotlib Axes"),
    ],
)
def test_a_wrong_request_says_what_there_is(kind, options, message):
    with pytest.raises(abm.InputError, match=message):
        abm.read(FORMAT_ONE / "run").plot(kind, **{"ax": column()} | options)


@pytest.mark.parametrize(
    ("name", "start"), [("a.pdf", b"%PDF"), ("new/a.SVG", b"<?xml"), ("a.png", b"\x89PNG")]
)
def test_the_figure_is_written_in_the_format_of_its_ending(name, start, tmp_path):
    abm.run("lotka-volterra", method="ode", figure=tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert len([*tmp_path.iterdir()]) == 1


def test_a_figure_can_be_added_to_a_finished_folder(tmp_path):
    first = abm.run("lotka-volterra", replicates=2, until=1, out=tmp_path / "run")
    again = abm.run(
        "lotka-volterra", replicates=2, until=1, out=tmp_path / "run", figure=tmp_path / "a.pdf"
    )
    assert again.seed == first.seed
    assert (tmp_path / "a.pdf").exists()


@pytest.mark.parametrize(
    ("name", "message"), [("a.doc", "ends in .pdf"), ("file/a.pdf", "cannot be written")]
)
def test_a_bad_figure_is_refused_before_the_run(name, message, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(abm.InputError, match=message):
        abm.run("lotka-volterra", figure=tmp_path / name, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_legend_hides_no_interval():
    sweep = abm.invade("prey-games", target=20, vary={"A.count": [1, 8]}, replicates=100, seed=1)
    axes = sweep.plot("sweep", column())
    axes.figure.savefig(io.BytesIO(), format="png", dpi=100)
    box = axes.get_legend().get_window_extent().transformed(axes.transData.inverted())
    assert not any(bar.intersects_bbox(box) for bar in axes.collections[0].get_paths())


def test_a_single_sampling_time_is_drawn_as_marks():
    scenario = abm.load("lotka-volterra").set({"run.times": [1]})
    axes = abm.run(scenario, size=20, replicates=5, seed=1, workers=1).plot("series", y="prey")
    assert [line(axes, label).get_marker() for label in ("mean", "mean field")] == ["o", "x"]
    assert axes.get_xlim()[0] < 1 < axes.get_xlim()[1]


def test_a_sweep_of_extinction_has_a_survival_curve_for_each_point():
    result = abm.read(FORMAT_ONE / "extinction-sweep")
    axes = result.plot("survival", column())
    for curve, point in zip(axes.lines, result.points, strict=True):
        np.testing.assert_array_equal(curve.get_ydata(), point["survival"])
        assert curve.get_label().startswith(next(iter(point["set"])))


def test_extinction_prints_when_and_who_although_some_replicates_survive():
    options = {"size": 10, "until": 10, "replicates": 64, "seed": 1, "theory": False}
    alone = abm.extinction("lotka-volterra", **options)
    assert 0 < alone.probability < 1
    mean = f"{alone.times['extinct']['mean']:.4g}"
    assert f"Mean if extinct  {mean}" in str(alone)
    name = max(alone.first, key=alone.first.get)
    sweep = abm.extinction("lotka-volterra", vary={"r": [1]}, **options)
    assert f"{mean} {name} {alone.first[name]:.4g}" in " ".join(str(sweep).split())


def test_the_band_of_theory_ends_where_it_runs_away():
    result = abm.run("lotka-volterra", size=20, until=200, points=401, replicates=1, seed=1)
    axes = result.plot("series", column(), y="prey")
    drawn = np.isfinite(axes.lines[-1].get_ydata())
    assert None not in result.populations["prey"]["sd_theory"]
    assert drawn[:5].all()
    assert not drawn[-20:].any()


@pytest.mark.parametrize(("points", "noted"), [(2, False), (21, True), (201, False)])
def test_a_note_says_when_samples_are_too_few_to_draw_the_swings(points, noted):
    result = abm.run("lotka-volterra", method="ode", until=60, points=points)
    assert any("Raise --points" in note for note in result.notes) == noted
