import errno
import pkgutil
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import abm
from tests import loops
from tests.cases import assert_same, lineage, logistic

COMMANDS = {
    "run": partial(abm.run, logistic(), replicates=3000),
    "lives": partial(abm.run, logistic(until=2), method="agents", lives=True, replicates=400),
    "invade": partial(abm.invade, lineage(), target=20, precision=0.02, vary="b=2,3"),
    "rare": partial(abm.invade, lineage(1, 2), target=8, rare=True, replicates=30),
    "weather": partial(abm.run, "switching-capacity", until=2, points=3, replicates=1100),
}
RUN = COMMANDS["run"]


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(loops.FIGURE, lambda result: b"")


def interrupt(command, out, monkeypatch, after=4, workers=1):
    """Ctrl-C once so many chunks are saved."""
    keep, kept = pkgutil.resolve_name(loops.SAVE_CHUNK), []

    def keep_then_stop(self, name, tally):
        keep(self, name, tally)
        kept.append(name)
        if len(kept) == after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loops.SAVE_CHUNK, keep_then_stop)
        with pytest.raises(KeyboardInterrupt) as caught:
            command(out=out, workers=workers)
    return caught.value


def saved_names(monkeypatch):
    keep, names = pkgutil.resolve_name(loops.SAVE_CHUNK), []
    monkeypatch.setattr(loops.SAVE_CHUNK, lambda *a: names.append(a[1]) or keep(*a))
    return names


@pytest.mark.filterwarnings("ignore:The precision")
@pytest.mark.parametrize("name", COMMANDS)
def test_resuming_redoes_only_damaged_chunks_and_gives_the_whole_result(
    name, tmp_path, monkeypatch
):
    interrupt(COMMANDS[name], tmp_path, monkeypatch)
    cut, flipped, *sound = sorted(tmp_path.glob("*/*.npz"))
    cut.write_bytes(cut.read_bytes()[:-40])
    content = bytearray(flipped.read_bytes())
    content[190] ^= 1
    flipped.write_bytes(content)
    with pytest.raises(abm.InputError, match="unfinished"):
        abm.read(tmp_path)
    redone = saved_names(monkeypatch)
    resumed = COMMANDS[name](out=tmp_path, workers=2)
    assert {cut.stem, flipped.stem} <= {*redone}
    assert sound
    assert not {each.stem for each in sound} & {*redone}
    assert_same(resumed, COMMANDS[name](seed=resumed.seed))
    assert not (tmp_path / "abm-unfinished").exists()


def test_a_finished_folder_is_read_not_rerun(tmp_path, monkeypatch):
    first = RUN(out=tmp_path)
    redone = saved_names(monkeypatch)
    assert_same(RUN(out=tmp_path), first)
    assert not redone


def test_a_different_experiment_is_refused_by_name_until_forced(tmp_path, monkeypatch):
    interrupt(partial(RUN, seed=1), tmp_path, monkeypatch)
    with pytest.raises(abm.InputError, match=r"unfinished run: run\.size is 10 there and 20 here"):
        RUN(out=tmp_path, size=20)
    assert_same(RUN(out=tmp_path, size=20, seed=1, force=True), RUN(size=20, seed=1))
    with pytest.raises(abm.InputError, match=r"result: seed is 1 there and 2 here.*`force`"):
        RUN(out=tmp_path, size=20, seed=2)
    with pytest.raises(abm.InputError, match="command is run there and extinction here"):
        abm.extinction(logistic(), out=tmp_path)


class AtOnce:
    """An executor whose chunks are all finished by the time that anybody looks."""

    def submit(self, work, *arguments):
        future = Future()
        future.set_result(work(*arguments))
        return future


@pytest.mark.parametrize("name", ["run", "lives"])
@pytest.mark.parametrize("executor", [None, AtOnce()], ids=["threads", "at once"])
def test_ctrl_c_as_the_first_chunk_is_saved_gives_its_replicates(
    name, executor, tmp_path, monkeypatch
):
    command = partial(COMMANDS[name], seed=1, theory=False)
    so_far = interrupt(partial(command, executor=executor), tmp_path, monkeypatch, after=1).result
    assert so_far.interrupted
    assert 0 < so_far.replicates < command.keywords["replicates"]
    assert so_far.events == command(replicates=so_far.replicates).events


def test_ctrl_c_waits_a_moment_for_a_chunk_that_a_saved_one_overtook(tmp_path, monkeypatch):
    saved, keep = threading.Event(), pkgutil.resolve_name(loops.SAVE_CHUNK)
    monkeypatch.setattr(loops.SAVE_CHUNK, lambda *chunk: keep(*chunk) or saved.set())
    monkeypatch.setattr(loops.CATCH_UP, 60)  # however busy the machine is

    class FirstIsLate(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            self.submit = super().submit
            return self.submit(lambda: saved.wait(60) and work(*arguments))

    with FirstIsLate(2) as executor:
        command = partial(RUN, seed=1, executor=executor)
        so_far = interrupt(command, tmp_path, monkeypatch, after=1, workers=2).result
    assert so_far.events == RUN(seed=1, replicates=so_far.replicates).events


def test_a_folder_that_has_the_name_of_a_file_is_continued_and_read(tmp_path, monkeypatch):
    interrupt(partial(RUN, seed=1), tmp_path / "out", monkeypatch)
    out = (tmp_path / "out").rename(tmp_path / "fig.pdf")
    assert_same(RUN(out=out), RUN(seed=1))
    assert_same(RUN(out=out), abm.read(out))


def test_a_full_disk_loses_neither_the_run_nor_what_was_saved(tmp_path, monkeypatch):
    write, writes = Path.write_bytes, []

    def write_until_full(path, content):
        writes.append(path)
        write(path, content if len(writes) < 5 else content[:10])
        if len(writes) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    whole = RUN(seed=1)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        with (
            pytest.warns(abm.ModelWarning, match="No space"),
            pytest.raises(abm.SimulationError, match="No space") as caught,
        ):
            RUN(out=tmp_path, seed=1)
    assert_same(caught.value.result, whole)
    assert len([*tmp_path.glob("*/*.npz")]) == 3
    assert_same(RUN(out=tmp_path), whole)


def test_a_refused_command_leaves_nothing_behind(tmp_path):
    with pytest.raises(abm.InputError):
        abm.invade(lineage(count=0), out=tmp_path / "new")
    assert not [*tmp_path.iterdir()]
