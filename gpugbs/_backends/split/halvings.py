"""Find how far a sweep must be split to fit on a device, and estimate what that costs.

The *sweep* computes a hafnian with a table over the subsets of its pairs of vertices
(docs/sweep.md). Equal pairs may be *counted*: a subset then says only how many of c equal ones it
holds, which gives the table a factor c + 1 in place of 2ᶜ. A *halving* takes one pair out of the
sweep. That halves the table, or multiplies it by c/(c + 1) for one of c counted pairs. After q
halvings the result is a sum of PHASES[q]·2^q smaller sweeps, the *terms* (see below, and
`series.py`).

Pair j is taken out by a Gaussian integral, which folds its edges into those of the other vertices,
with a weight xⱼ. The hafnian is the coefficient of x₁·…·x_q in the result. The terms evaluate that
series at xⱼ = ±ε, for PHASES[q] phases of a small ε, and the coefficient follows from their values.

`counts` tells how often each distinct pair occurs, in falling order, and `loops` whether it is a
loop hafnian. `room` is the memory that may be used, in bytes. *Work* is time, in complex
multiply-adds.

A `Program` lists the steps of one *shot*, which is a sample or a hafnian, and some of those steps
are sweeps. It has `pairs` pairs in all, and an estimate of its `work`. `term_program` makes the
program of one term from the pairs that remain, and a device's `footprint` is the bytes that a
program needs there.
"""

from gpugbs._backends.split.series import PHASES
from gpugbs._backends.split.terms import term_program
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.program import Program
from gpugbs._backends.tasks.task import Backend

# `PHASES` has an entry for each q from 0 up to this.
MOST_HALVINGS = len(PHASES) - 1
# A term's tables may take this share of the memory. A quarter may go to the threads' scratch, and
# the remaining 3% is a chosen margin.
_MARGIN = 0.72
# If equal pairs are counted, a run's worst shot is assumed to need so many more halvings than a
# usual one, since it has fewer equal pairs.
_UNLUCKY = 2
# These are rough figures for the host's work to prepare a sweep and each of its terms. They are
# about a millisecond and 50 microseconds.
_SWEEP_WORK, _TERM_WORK = 5e6, 2e5
# With one pair fewer, a sweep is taken to have this share of the work. For the h²·2ʰ operations of
# h pairs, the share is ½·(1 − 1/h)², which is 0.4 at about ten pairs and rises slowly.
_SHRINKAGE = 0.4


def term_fits(device: Backend, program: Program, room: int) -> bool:
    """Return whether the device has room for one term with this program."""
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
        # Take one pair from the last count, and drop that count if none is left.
        counts = counts and counts[:-1] + (counts[-1] - 1,) * (counts[-1] > 1)
    return None


def split_work(device: Backend, program: Program, room: int) -> float:
    """Estimate the work of a usual shot whose sweeps are split.

    The result is 0 if the shot fits whole, and inf if no split is enough.
    """
    # A sweep adds one pair to those that it runs over, so the largest runs over all but one. If the
    # program `counts_pairs`, `typical` has a usual shot's counts. Unless it `is_known` that every
    # shot has those, an unlucky one must fit too. Its tables are taken as 2^_UNLUCKY times larger,
    # which is tested by dividing the room by that.
    counts = program.typical if program.counts_pairs else (1,) * (program.pairs - 1)
    is_uncertain = not program.is_known and max(counts, default=1) > 1
    found = least_halvings(device, counts, program.loops, room)
    if not found or (
        is_uncertain and not least_halvings(device, counts, program.loops, room >> _UNLUCKY)
    ):
        return float("inf")
    (q, term), largest = found, program.pairs - 1
    # A step runs over `step.h` pairs. `sweeps` is the work of all the shot's sweeps in units of the
    # largest, and `own` has the halvings of each, which are one fewer for each pair that it lacks.
    sweeps = sum(_SHRINKAGE ** (largest - step.h) for step in program.steps if step.op == ops.SWEEP)
    own = [max(0, q - (largest - step.h)) for step in program.steps if step.op == ops.SWEEP]
    on_host = sum(_SWEEP_WORK + (PHASES[each] << each) * _TERM_WORK for each in own)
    # A split sweep has a term for each of its phases and each of its 2^q choices of signs.
    return sweeps * (PHASES[q] << q) * term.work + on_host if q else 0.0
