"""One run to a folder, on file systems with locks and on mock ones without."""

import errno
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import abm
from tests.cases import lineage

fcntl = pytest.importorskip("fcntl")

RUN = partial(abm.invade, lineage(), target=5, replicates=2, seed=1, theory=False)


def lose_locks(monkeypatch, number=errno.ENOSYS):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("failure", [None, "ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_second_run_is_refused_until_the_first_ends(failure, tmp_path, monkeypatch):
    refusals = []

    class Meanwhile(ThreadPoolExecutor):
        def submit(self, *task):
            with pytest.raises(abm.InputError, match="another run") as refusal:
                RUN(out=tmp_path, force=True)
            refusals.append(refusal)
            return super().submit(*task)

    if failure:
        lose_locks(monkeypatch, getattr(errno, failure))
    with Meanwhile(1) as executor:
        first = RUN(out=tmp_path, executor=executor)
    assert refusals
    assert RUN(out=tmp_path).to_dict() == first.to_dict()


HOLDER = """
import fcntl, pathlib, socket, sys
from abm.results.storage.lock import locked
def flock(*_):
    raise OSError(38, "Function not implemented")
fcntl.flock, socket.gethostname = flock, lambda: sys.argv[2]
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def holder(folder, host):
    command = [sys.executable, "-c", HOLDER, folder, host]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def test_without_locks_a_killed_run_does_not_hold_its_folder(tmp_path, monkeypatch):
    lose_locks(monkeypatch)
    with holder(tmp_path, socket.gethostname()) as process:
        with pytest.raises(abm.InputError, match="another run"):
            RUN(out=tmp_path)
        process.kill()
    assert RUN(out=tmp_path).replicates == 2
    assert not [*tmp_path.glob(".*")]


def test_without_locks_a_job_requeued_on_another_node_goes_on_with_a_warning(tmp_path, monkeypatch):
    lose_locks(monkeypatch)
    with holder(tmp_path, "node7") as process:
        process.kill()
    with pytest.warns(abm.ModelWarning, match="no locks.*node7"):
        assert RUN(out=tmp_path).replicates == 2
