"""What progress shows, on a mock clock."""

from types import SimpleNamespace

import pytest

from abm.execution import progress


@pytest.fixture
def clock(monkeypatch):
    mock = SimpleNamespace(now=0.0, monotonic=lambda: mock.now)
    monkeypatch.setattr(progress, "time", mock)
    return mock


def test_a_day_long_run_leaves_a_few_plain_lines_in_a_log(clock, capsys):
    shown = progress.Progress()
    shown.total = 86_400
    for clock.now in range(0, 86_400, 5):
        shown.show(clock.now)
    shown.close()
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert 5 < len(lines) < 15
    assert lines[0] == "0% 15/86,400 replicates after 15 seconds"
    assert all(line.isascii() and line.isprintable() for line in lines)


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize(("done", "text"), [(0.93, "93% 0/1"), (0.999, "99% 0/1"), (1, "99% 0/1")])
def test_a_replicate_counts_once_it_has_finished(watched, done, text, clock, capsys, monkeypatch):
    monkeypatch.setattr(progress, "is_watched", lambda: watched)
    shown = progress.Progress()
    shown.total, clock.now = 1, 60
    shown.show(done)
    shown.close()
    said = capsys.readouterr().err
    assert f"{text} replicates" in said
    assert ("\r" in said) == watched
