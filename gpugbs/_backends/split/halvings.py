"""How far a sweep must be split on a device, and what that costs."""

from gpugbs._backends.split.series import PHASES
from gpugbs._backends.split.terms import term_program
from gpugbs._tasks import ops
from gpugbs._tasks.counting import Counts
from gpugbs._tasks.program import Program
from gpugbs._tasks.task import Backend

MOST_HALVINGS = len(PHASES) - 1
_MARGIN = 0.72  # of the memory, for the tables of a term; a quarter may go to the threads
_UNLUCKY = 2  # more halvings than a usual shot with counted pairs needs, for the worst of a run
_SWEEP_WORK, _TERM_WORK = 5e6, 2e5  # on the host, to prepare a sweep and each of its terms
_SHRINKAGE = 0.4  # of a sweep's work, with one pair fewer


def term_fits(device: Backend, program: Program, room: int) -> bool:
    return device.footprint(program) <= _MARGIN * room


def least_halvings(
    device: Backend, counts: Counts, loops: bool, room: int
) -> tuple[int, Program] | None:
    """The fewest pairs q to take out, the rarest first, so that a term fits; and its program."""
    for q in range(min(MOST_HALVINGS, sum(counts)) + 1):
        if term_fits(device, program := term_program(counts, loops), room):
            return q, program
        counts = counts and counts[:-1] + (counts[-1] - 1,) * (counts[-1] > 1)
    return None


def split_work(device: Backend, program: Program, room: int) -> float:
    """The work of a usual shot, split. It is 0 if it fits whole, and inf if no split is enough."""
    counts = program.typical if program.counts_pairs else (1,) * (program.pairs - 1)
    is_uncertain = not program.is_known and max(counts, default=1) > 1
    found = least_halvings(device, counts, program.loops, room)
    if not found or (
        is_uncertain and not least_halvings(device, counts, program.loops, room >> _UNLUCKY)
    ):
        return float("inf")
    (q, term), largest = found, program.pairs - 1
    sweeps = sum(_SHRINKAGE ** (largest - step.h) for step in program.steps if step.op == ops.SWEEP)
    own = [max(0, q - (largest - step.h)) for step in program.steps if step.op == ops.SWEEP]
    on_host = sum(_SWEEP_WORK + (PHASES[each] << each) * _TERM_WORK for each in own)
    return sweeps * (PHASES[q] << q) * term.work + on_host if q else 0.0
