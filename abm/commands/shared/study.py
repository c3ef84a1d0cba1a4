"""Carry out a command that simulates: the same steps for one scenario and for a sweep."""

from __future__ import annotations

import contextlib
import signal
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from abm.commands.shared.request import Answer, Request
from abm.engines.job import Job
from abm.engines.rehearsal.poles import check_integrable
from abm.errors import InputError, SimulationError
from abm.execution.ensemble import Ensemble, headcount
from abm.execution.progress import Progress
from abm.execution.workers import Chunk, Workers
from abm.model.history import evolving, too_late
from abm.model.lives import histories
from abm.model.spec import Spec
from abm.problems import printable
from abm.results.result import Result
from abm.scenario.scenario import Scenario, spec_of

_SMALL_SWEEP = 50
_LEAPS_PAY_FROM = 20_000


Runner = Callable[[Iterable[Chunk], int], Generator[tuple[Chunk, Any], None, None]]
"""Given chunks and the sum of their sizes, yields each with its outcome, in order."""


@dataclass(frozen=True)
class Depth:
    """How much theory to work out: the `quick` kind, and the `slow` kind too.

    What is `asked` for is worked out whatever it costs.
    """

    quick: bool
    slow: bool
    excuse: str = ""
    asked: bool = False


class Study(ABC):
    """One scenario's part of a command."""

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        """By default itself, if it is one."""
        return [self] if isinstance(self, Ensemble) else []

    def prepare(self, runner: Runner, name: str) -> None:  # noqa: B027
        """Any simulation that is not an ensemble's. Its chunks' names begin with `name`."""

    @abstractmethod
    def answer(self, depth: Depth) -> Answer:
        """From the replicates absorbed so far."""


def _method(command: str, method: str | None, specs: list[Spec]) -> str:
    mutates = any(map(evolving, specs))
    lived = [(spec, each) for spec in specs for each in histories(spec)]
    if method is None:
        return "agents" if mutates or lived else "exact"
    if method == "ode" and command != "run":
        raise InputError(
            f"--method ode has no replicates, and {command} needs them. "
            "Choose exact, tau or agents; for the mean field alone, use run or stability."
        )
    for spec, each in lived[:1] if method in ("exact", "tau") else ():
        raise InputError(
            f"{spec.locate(each.path)}: --method {method} follows counts, so it cannot follow "
            f"{each.what}. Use --method agents, or {each.instead}."
        )
    if mutates and method in ("exact", "tau"):
        raise InputError(
            f"--method {method} follows counts, so it cannot follow traits that mutate. "
            "Use --method agents, or set the chance of mutation to 0."
        )
    return method


def _accuracy(method: str, given: float | None) -> float | None:
    if method != "tau":
        if given is not None:
            raise InputError("--accuracy is the tau-leap's. Add --method tau, or leave it out.")
        return None
    from abm.engines.tau.engine import DEFAULT_ACCURACY

    return DEFAULT_ACCURACY if given is None else given


def _depth(theory: bool | None, points: int) -> Depth:
    if theory is False:
        return Depth(False, False, "Theory was turned off.")
    if theory is None and points > _SMALL_SWEEP:
        return Depth(True, False, "A sweep this large skips the slower theory, unless --theory.")
    return Depth(True, True)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, which would leave a chunk half counted."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or not callable(usual := signal.getsignal(signal.SIGINT)):
        yield
        return
    heard: list[Any] = []
    signal.signal(signal.SIGINT, lambda *signalled: heard.append(signalled))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if heard:
        usual(*heard[0])


class Experiment(Request):
    """A request that simulates. `run` cuts each point's study into chunks for the workers."""

    def __init__(self, command: str, given: Mapping[str, Any]) -> None:
        super().__init__(command, given)
        self.method = _method(command, given["method"], [*map(spec_of, self.points)])
        for point in self.points:
            check_integrable(spec_of(point))
        self.accuracy = _accuracy(self.method, given["accuracy"])
        self.seeded = self.method != "ode"
        self.record(method=self.method, accuracy=self.accuracy)
        self.workers = Workers(given["workers"], given["scheduler"], given["executor"])
        theory = given.get("theory")
        self.depth = replace(_depth(theory, len(self.points)), asked=bool(theory))
        self.places = [
            "at " + printable(", ".join(f"{key}={each}" for key, each in settings.items()))
            if settings
            else ""
            for settings in self.settings
        ]
        self.open: dict[int, Study] = {}
        self.answers: dict[int, Answer] = {}
        self.unabsorbed: deque[Chunk] = deque()

    def job(self, spec: Spec, **details: Any) -> Job:
        return Job(spec, self.options["seed"], self.method, accuracy=self.accuracy, **details)

    def run(self, study: Callable[[Scenario], Study]) -> Any:
        return self.deliver(lambda: self._compute(study))

    @contextlib.contextmanager
    def _at(self, index: int) -> Iterator[None]:
        try:
            yield
        except (InputError, SimulationError) as error:
            if not self.places[index]:
                raise
            raise type(error)(f"{self.places[index]}: {error}") from None

    def _compute(self, study: Callable[[Scenario], Study]) -> Result:
        for index, scenario in enumerate(self.points):
            with self._at(index):
                self.open[index] = study(scenario)
        specs = [each.job.spec for study in self.open.values() for each in study.ensembles]
        large = self.method == "exact" and any(headcount(each) >= _LEAPS_PAY_FROM for each in specs)
        self.progress = Progress("replicates" if specs else "tasks", large)
        try:
            with contextlib.closing(self.progress), self.workers:
                for index in [index for index, study in self.open.items() if not study.ensembles]:
                    with self._at(index):
                        self.open[index].prepare(self._run, str(index))
                    self._answer(index)
                while self.open:
                    self._round()
        except KeyboardInterrupt as interruption:
            interruption.result = self._so_far()  # type: ignore[attr-defined]
            raise
        return self._assemble([self.answers[index] for index in range(len(self.answers))])

    def _run(self, chunks: Iterable[Chunk], size: int) -> Generator[tuple[Chunk, Any], None, None]:
        self.progress.total += size
        return self.workers.outcomes(chunks, self.progress, self.checkpoints)

    def _round(self) -> None:
        """Run what is wanted now. A point is answered, and its memory freed, once it has all."""
        size = sum(
            each.wanted - each.done for study in self.open.values() for each in study.ensembles
        )
        with contextlib.closing(self._run(self._chunks(), size)) as outcomes:
            for chunk, _ in outcomes:
                index, ensemble = chunk.owner
                self._absorb_next()
                if ensemble.done == ensemble.wanted:
                    ensemble.review()
                    if all(each.done == each.wanted for each in self.open[index].ensembles):
                        self._answer(index)

    def _absorb_next(self) -> None:
        index, ensemble = self.unabsorbed[0].owner
        with _uninterrupted(), self._at(index):
            ensemble.absorb(self.unabsorbed.popleft().outcome)

    def _chunks(self) -> Iterator[Chunk]:
        for index in [*self.open]:
            for part, ensemble in enumerate(self.open[index].ensembles):
                for first, count in ensemble.cuts():
                    name = f"{index}-{part}-{first}-{count}"
                    work = ensemble.work(first, count)
                    chunk = Chunk(work, count, name, self.places[index], (index, ensemble))
                    self.unabsorbed.append(chunk)
                    yield chunk

    def _answer(self, index: int) -> None:
        with self._at(index):
            answer = self.open[index].answer(self.depth)
        answer.notes = [*answer.notes, *too_late(spec_of(self.points[index]))]
        self.answers[index] = answer
        del self.open[index]

    def _so_far(self) -> Result | None:
        """After Ctrl-C, the result of the replicates that had finished, if there are any."""
        self.record(interrupted=True)  # so that, if saved, it is not taken for the whole
        # Up to the first gap only: those that end sooner are no fair sample.
        with contextlib.suppress(SimulationError, KeyboardInterrupt):
            while self.unabsorbed and self.unabsorbed[0].outcome is not None:
                self._absorb_next()
        answers = []
        for index in range(len(self.points)):
            ensembles = self.open[index].ensembles if index in self.open else ()
            if index in self.answers:
                answers.append(self.answers[index])
            elif ensembles and all(each.done for each in ensembles):
                answers.append(self.open[index].answer(Depth(False, False)))
            else:
                break
        note = "Interrupted: this is from the replicates that had finished, and may lack theory."
        return self._assemble(answers, interrupted=True, notes=[note]) if answers else None

    def _assemble(self, answers: list[Answer], **more: Any) -> Result:
        shared = {key: self.options[key] for key in ("method", "seed") if key in self.options}
        return self.result(answers, **shared, **more)
