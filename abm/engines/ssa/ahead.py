"""One replicate alone, with the lanes holding its next several steps.

A step must wait for the one before, which leaves most of the processor idle. So the next events
are guessed from the rates last seen, and each lane takes its true step from the state that those
guesses lead to. Steps count up to the first that ends elsewhere than was guessed. They use the same
random numbers and arithmetic as ordinary steps, so a guess can change the speed and nothing else.
"""

import math
from collections.abc import Sequence

from abm.codegen.emit import Emitter
from abm.codegen.llvm import vector_math
from abm.codegen.llvm.builder import Builder
from abm.engines.draws import streams
from abm.engines.draws.streams import WORDS
from abm.engines.lanes import LANES, PARAMETERS, ROW, STREAM, LaneKernel, leave
from abm.engines.ssa import step
from abm.expressions.graph import ZERO, Expr, close_over, const, make, substitute, walk
from abm.model.resolve import TIME

STEPS = 8
_DRAWN = 128
"""Steps for which random numbers are made at a time."""

_MOST_TRIES = 40
"""To use them up. Where guesses fail more often, as on a switch, ordinary steps are faster."""


def can_run_ahead(one: step.Step) -> bool:
    """Not if an event depends on its time, or if wasted steps would search for best responses."""
    later = one.updates[TIME]
    parts = walk([*one.updates.values(), one.routine])
    readers = [each for each in parts if TIME in each.args or later in each.args]
    expected = later, make("ge", step.PAUSE, later)
    return all(each in expected for each in readers) and all(e.op != "solve" for e in parts)


def run_ahead(
    kernel: LaneKernel, one: step.Step, draws: Sequence[Expr], ordinary: str
) -> list[tuple[Builder, str]]:
    """The function `ahead`, which is called as the `ordinary` one is, but for the first lane alone.

    It leaves any step that is not routine to that function.
    """
    b = Builder(STEPS)
    ahead = _Ahead(b, kernel, one, draws)
    made, streams_before = b.buffer(1), b.buffer(WORDS * _DRAWN + WORDS)
    b.store("0", made, 0, "i64")
    kernel.prepare_lanes(b, "%table")

    def use_up(count: str) -> str:
        stream = b.element(streams_before, b.let(f"mul i64 {count}, {WORDS}"))
        for word in range(WORDS):
            b.store(b.load(stream, word, "i64"), "%table", (STREAM + word) * ROW, "i64")
        b.store(total := b.let(f"add i64 {b.load(made, 0, 'i64')}, {count}"), made, 0, "i64")
        return total

    with b.repeat("%rounds", _DRAWN):
        b.let(f"call i64 @draw(ptr %table, ptr {ahead.words}, ptr {streams_before})")
        with b.until_settled("i64", "0", "0", "0") as loop:
            used, last, tries = loop.values
            last, stuck = ahead.try_steps(used, last)
            with b.when(b.let(f"or i1 {stuck}, {b.let(f'icmp eq i64 {tries}, {_MOST_TRIES}')}")):
                before = b.let(f"shl i64 {use_up(used)}, {LANES}")
                rest = b.let(
                    f"call i64 @{ordinary}(ptr %table, ptr %constants, i64 1, i64 %rounds)"
                )
                b.do(f"ret i64 {b.let(f'add i64 {before}, {rest}')}")
                b.label(b.name())
            ahead.keep(last)
            used = b.let(f"add i64 {b.let(f'add i64 {used}, 1')}, {last}")
            loop.values = [used, last, b.let(f"add i64 {tries}, 1")]
            loop.again = b.let(f"icmp sle i64 {used}, {_DRAWN - STEPS}")
        use_up(used)
    leave(b, b.load(made, 0, "i64"), "0")
    return [(b, b.function("ahead", PARAMETERS)), _draw_function(len(draws))]


class _Ahead:
    def __init__(self, b: Builder, kernel: LaneKernel, one: step.Step, draws: Sequence[Expr]):
        self._b, self._kernel, self._draws = b, kernel, draws
        self._states = [each for each in one.updates if "state" in each.kinds]
        self._after = [one.updates[each] for each in self._states]
        changes = [after - each for after, each in zip(self._after, self._states, strict=True)]
        self._guesses, self._context = close_over(changes, {"draw"})
        unchanged = make("eq", one.updates.get(step.SEVERAL, step.SEVERAL), step.SEVERAL)
        routine = (
            make("and", one.routine, unchanged) if step.SEVERAL in one.updates else one.routine
        )
        timeless = {TIME: ZERO, step.PAUSE: const(math.inf)}
        self._wait, self._routine = substitute([one.updates[TIME], routine], timeless)
        self.words = b.buffer(len(draws) * _DRAWN)
        self._seen = b.buffer(len(self._context) * STEPS)
        self._ends = {each: b.buffer(STEPS) for each in (*self._states, TIME)}
        for row in range(len(self._context)):
            b.store(b.number(0), self._seen, row * STEPS)

    def _now(self, variable: Expr) -> str:
        return self._b.load("%table", self._kernel.rows[variable] * ROW, "double")

    def try_steps(self, used: str, last: str) -> tuple[str, str]:
        """The last lane whose step is true, and a flag if one up to it is not routine."""
        b, words = self._b, self._b.element(self.words, used)
        values = {
            each: vector_math.uniform_from(b, b.load(words, row * _DRAWN, b.whole))
            for row, each in enumerate(self._draws)
        }
        log = vector_math.log_of_normal(b, values[step.EXPONENTIAL])
        values[step.EXPONENTIAL] = b.let(f"fneg {b.real} {log}")
        guessed = []
        for each, change in zip(self._states, self._guess(values, last), strict=True):
            start = b.broadcast(self._now(each))
            guessed.append(b.arithmetic("fadd", start, _running_totals(b, change)))
            values[each] = _shifted(b, guessed[-1], 1, start)

        emitter = Emitter(
            b, self._kernel.constants, lambda e: values.get(e) or b.broadcast(self._now(e))
        )
        emitter.emit([*self._context, *self._after, self._wait, self._routine])
        for row, each in enumerate(self._context):
            b.store(emitter.value(each), self._seen, row * STEPS)
        wrong = "zeroinitializer"
        for each, after, guess in zip(self._states, self._after, guessed, strict=True):
            b.store(emitter.value(after), self._ends[each], 0)
            wrong = b.logic("or", wrong, b.compare("une", emitter.value(after), guess))
        last = b.lowest_bit(b.let(f"or i64 {b.mask(wrong)}, {1 << STEPS - 1}"))
        time, waits = self._now(TIME), emitter.value(self._wait)
        for lane in range(STEPS):  # one by one, to round as ordinary steps do
            wait = b.let(f"extractelement {b.real} {waits}, i64 {lane}")
            b.store(time := b.let(f"fadd double {time}, {wait}"), self._ends[TIME], lane, "double")
        end = b.load(self._ends[TIME], last, "double")
        late = b.let(f"fcmp ugt double {end}, {self._now(step.PAUSE)}")
        unusual = b.lowest_bit(b.let(f"xor i64 {b.mask(emitter.truth(self._routine))}, -1"))
        return last, b.let(f"or i1 {late}, {b.let(f'icmp sle i64 {unusual}, {last}')}")

    def _guess(self, draws: dict[Expr, str], last: str) -> list[str]:
        """What each step would change, if all were as lane `last` saw it in the try before."""
        b, seen = self._b, self._b.element(self._seen, last)

        def fetch(each: Expr) -> str:
            return draws.get(each) or b.broadcast(b.load(seen, each.data[1] * STEPS, "double"))

        emitter = Emitter(b, self._kernel.constants, fetch)
        emitter.emit(self._guesses)
        return [emitter.value(each) for each in self._guesses]

    def keep(self, last: str) -> None:
        for each, ends in self._ends.items():
            value = self._b.load(ends, last, "double")
            self._b.store(value, "%table", self._kernel.rows[each] * ROW, "double")


def _shifted(b: Builder, values: str, by: int, filling: str) -> str:
    """Each lane takes the value of an earlier one."""
    places = (lane - by if lane >= by else STEPS + lane for lane in range(STEPS))
    pattern = f"{b.vector('i32')} <{', '.join(f'i32 {place}' for place in places)}>"
    return b.let(f"shufflevector {b.real} {values}, {b.real} {filling}, {pattern}")


def _running_totals(b: Builder, values: str) -> str:
    for power in range(STEPS.bit_length() - 1):
        values = b.arithmetic("fadd", values, _shifted(b, values, 2**power, b.number(0)))
    return values


def _draw_function(draws: int) -> tuple[Builder, str]:
    """Fills a row of random words for each draw, and notes the stream as each step finds it."""
    b = Builder(1)
    start = [b.load("%table", (STREAM + word) * ROW, "i64") for word in range(WORDS)]
    with b.until_settled("i64", "0", *start) as loop:
        number, *stream = loop.values
        for row in range(draws):
            b.store(streams.emit_word(b, stream), b.element("%words", number), row * _DRAWN, "i64")
        number = b.let(f"add i64 {number}, 1")
        for word, value in enumerate(stream):
            place = b.element("%streams", b.let(f"mul i64 {number}, {WORDS}"))
            b.store(value, place, word, "i64")
        loop.values, loop.again = [number, *stream], b.let(f"icmp slt i64 {number}, {_DRAWN}")
    for word, value in enumerate(start):
        b.store(value, "%streams", word, "i64")
    b.do("ret i64 0")
    return b, b.function("draw", "ptr noalias %table, ptr noalias %words, ptr noalias %streams")
