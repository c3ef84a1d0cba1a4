import codecs
import errno
import json
import pickle
from functools import partial
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import abm
from tests.cases import assert_same, lineage, logistic
from tests.sampling import deaths, model

TITLE = r"<script>1</script> costs $\nonsense^$"
RESULTS = {
    "traits": partial(abm.run, "patch-choice", size=20, until=3, replicates=3),
    "evolving": partial(abm.run, "refuge", preset="evolving", size=20, until=3, points=4),
    "ode-sweep": partial(abm.run, logistic(), method="ode", vary="x.density=1,2"),
    "invade": partial(abm.invade, lineage(title=TITLE), replicates=20),
    "invade-map": partial(abm.invade, lineage(), replicates=20, vary=["b=0.5,2", "d=1,1.5"]),
    "invade-curves": partial(
        abm.invade, lineage(), replicates=20, vary=["b=2,3", "d=1,1.5", "x.count=1,2"]
    ),
    "extinction": partial(abm.extinction, "mobility", size=10, replicates=20),
    "rare": partial(abm.extinction, logistic(until=2), rare=True, replicates=20),
    "extinction-sweep": partial(abm.extinction, logistic(), vary="size=2,5,200", replicates=20),
    "converge": partial(abm.converge, logistic(until=1), sizes=[10, 100], replicates=5),
}


@pytest.fixture(scope="module")
def result():
    return RESULTS["invade"](seed=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_result_is_saved_drawn_and_read_back_whole(name, tmp_path):
    made = RESULTS[name](seed=1)
    json.dumps(made.to_dict(), allow_nan=False)
    assert_same(pickle.loads(pickle.dumps(made)), made)
    made.save(tmp_path)
    found = abm.read(tmp_path)
    assert_same(found, made)
    assert (str(found), found.scenario, found.options) == (str(made), made.scenario, made.options)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert found.plot().axes
    assert pd.read_csv(tmp_path / "summary.csv").shape == made.summary.shape


def test_attributes_are_listed_and_a_wrong_one_gets_a_hint(result):
    assert {"probability", "summary", "plot"} <= {*dir(result)}
    with pytest.raises(AttributeError, match='Did you mean "probability"'):
        _ = result.probabilty
    with pytest.raises(abm.InputError, match="agents"):
        result.newick()


def test_a_title_is_never_markup_and_drawing_changes_no_settings(result):
    settings = matplotlib.rcParams.copy()
    page = result._repr_html_()
    assert "<script>" not in page
    assert all(part in page for part in ("&lt;script&gt;", "<table", "<img"))
    assert matplotlib.rcParams == settings


def test_no_text_in_a_csv_is_a_formula(tmp_path):
    scenario = model(
        {"death": deaths("u")},
        {"x": {"count": 2, "u": 1}},
        species={"x": {"traits": {"u": [0, 9]}}},
    )
    abm.run(scenario, vary={"x.u": ["+x", "-x + 3"]}, replicates=2, out=tmp_path)
    assert {*pd.read_csv(tmp_path / "summary.csv")["x.u"]} == {"'+x", "'-x + 3"}
    assert {*abm.read(tmp_path).summary["x.u"]} == {"+x", "-x + 3"}


@pytest.mark.parametrize("name", ["result.json", "summary.csv", "figure.png", "expected.parquet"])
def test_somebody_elses_file_is_never_replaced(name, result, tmp_path):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(abm.InputError, match=name):
        result.save(tmp_path, force=True)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


def test_force_replaces_all_of_our_result_and_nothing_else(result, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    result.save(tmp_path)
    other = RESULTS["converge"](seed=1)
    with pytest.raises(abm.InputError, match="`force`"):
        other.save(tmp_path)
    other.save(tmp_path, force=True)
    names = {each.name for each in tmp_path.glob("[!.]*")}
    assert names == {"notes.txt", "result.json", "summary.csv", "summary.parquet", "figure.png"}


def test_a_save_that_is_cut_short_is_not_read_and_can_be_repeated(result, tmp_path, monkeypatch):
    replace = Path.replace

    def fail_at_the_last(draft, target):
        if target.name == "result.json":
            raise KeyboardInterrupt
        replace(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_at_the_last)
        with pytest.raises(KeyboardInterrupt):
            result.save(tmp_path)
    with pytest.raises(abm.InputError):
        abm.read(tmp_path)
    assert_same(abm.read(result.save(tmp_path)), result)


@pytest.mark.parametrize("name", ["summary.csv", "figure.png", "summary.parquet", "result.json"])
def test_a_file_that_another_program_holds_open_costs_nothing(name, result, tmp_path, monkeypatch):
    def files():
        return {each.name: each.read_bytes() for each in tmp_path.glob("*.*")}

    def as_on_windows(change):
        def guarded(*paths, **options):
            if tmp_path / name in paths:
                raise PermissionError(errno.EACCES, "It is being used by another process")
            return change(*paths, **options)

        return guarded

    result.save(tmp_path)
    before, other = files(), RESULTS["invade"](seed=2)
    with monkeypatch.context() as patch:
        for change in ("replace", "rename", "unlink", "write_bytes"):
            patch.setattr(Path, change, as_on_windows(getattr(Path, change)))
        with pytest.raises(abm.SimulationError, match=f"{name} cannot be replaced.*close it"):
            other.save(tmp_path, force=True)
    assert files() == before
    assert_same(abm.read(other.save(tmp_path, force=True)), other)


@pytest.mark.parametrize("name", ["hare", "lièvre"])
def test_a_csv_has_a_byte_order_mark_where_excel_needs_one(name, tmp_path):
    scenario = model({"death": {**deaths(1), "actor": name}}, {name: 2})
    abm.run(scenario, method="ode", out=tmp_path)
    assert (tmp_path / "summary.csv").read_bytes().startswith(codecs.BOM_UTF8) != name.isascii()
    table = pd.read_csv(tmp_path / "summary.csv")
    assert (table.columns[0], {*table.population}) == ("time", {name})


@pytest.mark.parametrize("name", ["fig.pdf", "Fig.PNG", "deep/table.csv"])
def test_the_name_of_a_file_makes_no_folder(name, result, tmp_path):
    with pytest.raises(abm.InputError, match=r"looks like a file.*figure"):
        result.save(tmp_path / name)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", ["K=0.5", "v1.final", "meant.pdf/"])
def test_other_names_with_dots_are_folders(name, result, tmp_path):
    assert result.save(f"{tmp_path}/{name}").is_dir()


def test_running_again_restores_what_was_deleted(tmp_path):
    first = RESULTS["invade"](out=tmp_path)
    before = {each: each.read_bytes() for each in tmp_path.glob("[!.]*")}
    for name in ("figure.png", "summary.csv", "trajectories.parquet"):
        (tmp_path / name).unlink()
        assert_same(RESULTS["invade"](out=tmp_path), first)
        assert {each: each.read_bytes() for each in tmp_path.glob("[!.]*")} == before


def test_restoring_a_table_never_changes_the_stored_numbers(result, tmp_path):
    stored = result.save(tmp_path) / "result.json"
    document = json.loads(stored.read_text())
    document["result"]["established"] += 1  # as another version's random numbers would
    stored.write_text(json.dumps(document))
    (tmp_path / "summary.parquet").unlink()
    with pytest.raises(abm.InputError, match=r"cannot be restored.*`force`"):
        RESULTS["invade"](out=tmp_path)
    assert json.loads(stored.read_text()) == document
    assert_same(RESULTS["invade"](out=tmp_path, force=True), result)


def test_damaged_or_newer_folders_are_refused_clearly(result, tmp_path):
    document = json.loads((result.save(tmp_path) / "result.json").read_text())
    assert (document["format"], document["seed"]) == (1, 1)
    (tmp_path / "summary.parquet").write_bytes(b"PAR1")
    with pytest.raises(abm.InputError, match=r"summary\.parquet is missing or damaged"):
        abm.read(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps(document | {"format": 2}))
    for attempt in (abm.read, partial(result.save, force=True)):
        with pytest.raises(abm.InputError, match=r"format 2.*Upgrade"):
            attempt(tmp_path)
