"""Find how far a sweep must be split to fit on a device, and estimate what that costs.

A *halving* takes one pair of vertices out of the sweep. `counts` tells how often each distinct pair
occurs, and `room` is the memory that may be used, in bytes.
"""

from gpugbs._backends.split.series import PHASES
from gpugbs._backends.split.terms import term_program
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.program import Program
from gpugbs._backends.tasks.task import Backend

MOST_HALVINGS = len(PHASES) - 1
# A term's tables may take this share of the memory. A quarter may go to the threads.
_MARGIN = 0.72
# If equal pairs are counted, a run's worst shot needs so many more halvings than a usual one.
_UNLUCKY = 2
_SWEEP_WORK, _TERM_WORK = 5e6, 2e5  # on the host, to prepare a sweep and each of its terms
# With one pair fewer, a sweep takes this share of the work.
_SHRINKAGE = 0.4


def term_fits(device: Backend, program: Program, room: int) -> bool:
    return device.footprint(program) <= _MARGIN * room


def least_halvings(
    device: Backend, counts: Counts, loops: bool, room: int
) -> tuple[int, Program] | None:
    """Return the fewest pairs q to take out so that a term fits, and the program of that term.

    The rarest pairs go first, since they shrink the tables most. The result is None if no q is
    enough.
    """
    for q in range(min(MOST_HALVINGS, sum(counts)) + 1):
        if term_fits(device, program := term_program(counts, loops), room):
            return q, program
        counts = counts and counts[:-1] + (counts[-1] - 1,) * (counts[-1] > 1)
    return None


def split_work(device: Backend, program: Program, room: int) -> float:
    """Estimate the work of a usual shot whose sweeps are split.

    The result is 0 if the shot fits whole, and inf if no split is enough.
    """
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
    # A split sweep has a term for each of its phases and each of its 2^q choices of signs.
    return sweeps * (PHASES[q] << q) * term.work + on_host if q else 0.0
