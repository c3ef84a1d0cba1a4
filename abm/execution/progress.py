"""Progress on stderr for work that lasts, and early word of a run that will take long.

A terminal or a notebook gets a bar. A log gets a line each time that the wait has doubled.
"""

from __future__ import annotations

import math
import time
from typing import Any

from abm.terminal import is_watched, say

_BAR_AFTER, _LOG_AFTER = 1.0, 10.0
_JUDGE_AFTER, _LONG = 3.0, 300.0
_SILENT_TOO_LONG = 60.0
_BAR = "{desc} |{bar}| {elapsed}<{remaining}"
_LEAPS = "With populations this large, --method tau is likely to be much faster."


class Progress:
    """Counts in `unit`s. With `leaps_would_pay`, a slow run is told about tau-leaping."""

    def __init__(self, unit: str = "replicates", leaps_would_pay: bool = False) -> None:
        self.total = self.finished = 0
        self._unit, self._may_advise = unit, leaps_would_pay
        self._began = time.monotonic()
        self._first_news: tuple[float, float] | None = None
        self._resumed = False
        self._log_after = _LOG_AFTER
        self._bar: Any = None

    def resume(self, size: int) -> None:
        """Count work that an earlier run had saved."""
        if not self._resumed:
            self._resumed = True
            self._say("Continuing from the work saved in the folder.")
        self.finished += size
        self._first_news = None

    def show(self, unfinished: float) -> None:
        """`unfinished` is the work done so far on chunks that are still running."""
        now, done = time.monotonic(), min(self.finished + unfinished, self.total)
        if self._may_advise:
            self._judge(now, done)
        if now - self._began < _BAR_AFTER:
            return
        # Rounded down, and short of the whole for as long as anything is running.
        count = max(min(math.floor(done), self.total - 1), self.finished)
        percent = min(math.floor(100 * done / max(self.total, 1)), 99 + (count == self.total))
        standing = f"{percent}% {count:,}/{self.total:,} {self._unit}"
        if is_watched():
            self._draw(standing, done)
        elif now - self._began > self._log_after:
            self._log_after = 2 * (now - self._began)
            say(f"{standing} after {_duration(now - self._began)}")

    def _draw(self, standing: str, done: float) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=standing,
                total=self.total,
                initial=done,
                bar_format=_BAR,
                leave=False,
                miniters=0,
                smoothing=0,
                mininterval=0.2,
            )
        self._bar.total, self._bar.desc = self.total, standing
        self._bar.update(max(done - self._bar.n, 0))

    def _judge(self, now: float, done: float) -> None:
        # The pace is measured from the first sign of work, which leaves compiling out.
        if self._first_news is None:
            if done > self.finished or (done and now - self._began > _BAR_AFTER):
                self._first_news = now, done
            elif now - self._began > _SILENT_TOO_LONG:
                self._advise("No replicate has finished in a minute.")
            return
        since, before = self._first_news
        if now - since > _JUDGE_AFTER and done > before:
            left = (self.total - done) * (now - since) / (done - before)
            if left > _LONG:
                self._advise(f"At this pace the exact method needs about {_duration(left)} more.")

    def _advise(self, finding: str) -> None:
        self._may_advise = False
        self._say(f"{finding} {_LEAPS}")

    def _say(self, message: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        say(message)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _duration(seconds: float) -> str:
    units = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds > 2 * unit[1]), ("seconds", 1))
    return f"{seconds / length:,.0f} {name}"
