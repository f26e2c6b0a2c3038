"""Check a run on its device, and say what it takes there.

*Work* is a model of time in complex multiply-adds. A `Cost` (`cost.py`) has the `work` of one
*attempt* at each of the run's shots, and the set-up that is done `once`. An attempt that breaks a
condition is rejected and made again. A shot whose hafnians do not fit in memory is *split* into
smaller ones, which takes more work. A *cap* is the option `max_photons` or `max_clicks`.

A `Method` is the sampling algorithm, and its `sizes` are its model of the shots' work and memory. A
shot's *size* is the number of photons or clicks in its hafnians, and a *stage* is a part of a shot
whose cost grows with that. The back end, a `Bounded`, is the CPU or GPU with its bound on memory. A
*dry run* only describes a run.
"""

from typing import NamedTuple

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._methods.method import Method
from gpugbs._planning import caps
from gpugbs._planning.approximate.adviser import adviser_for
from gpugbs._planning.capacity import check_capacity
from gpugbs._planning.cost import Cost
from gpugbs._planning.trial import attempts_for_a_shot


class Needs(NamedTuple):
    """What a run takes on one device."""

    memory: int  # bytes for the largest shot
    attempts: float  # the mean number of attempts at a shot
    risk: float  # the chance that some shot will not fit, if the check could not settle that
    batch_rows: int  # the fewest attempts in a batch that keep the device busy, or 0 for any number
    notice: str = ""  # a message to show the user before the run
    slowdown: float = 1.0  # the factor on the work from splitting shots that do not fit in memory
    cap: caps.Cap | None = None  # a cap to suggest, if one would make a long run quick

    def work(self, cost: Cost) -> float:
        """Return the work of the whole run, with its rejected attempts, splitting and set-up."""
        return cost.work * self.attempts * self.slowdown + cost.once


def check_run(method: Method, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
    """Return what the run needs on this back end, and set its method up.

    It raises CapacityError if a shot is too large, or a condition too rare to finish. If it must
    answer `quickly`, as for a dry run, it may report the risk of too large a shot, where it would
    otherwise work out every shot's size in advance.
    """
    # `check_capacity` finds the bytes for the largest shot, and the risk that one will not fit.
    sizes, (memory, risk) = method.sizes, check_capacity(method, backend, cost, quickly)
    if not cost.shots:
        return Needs(memory, attempts=1.0, risk=risk, batch_rows=0)
    # The set-up comes first, since the estimate of the attempts may draw some trial shots.
    method.prepare()
    # `quickly` lets that estimate prefer a doubtful model to a costly trial.
    attempts = attempts_for_a_shot(method, backend, cost, quickly)
    # An approximate method's *adviser* judges its error, and warns of a large one. An exact
    # method's gives "". A dry run states the error in any case, which `is_stated` tells the
    # adviser, so that it skips the quick look that might have spared the full estimate.
    notice = adviser_for(method.name).warning(method, backend, is_stated=quickly)
    needs = Needs(memory, attempts, risk, sizes.batch_rows(backend), notice)
    # Without stages (`_methods/sizes.py`) all shots cost the same, so none is split and no cap
    # helps.
    if not sizes.stages:
        return needs
    # Only a run that is long, or whose shots must be split to fit, needs its work size by size.
    # Long means over `LONG_SECONDS` on typical hardware. The half is a margin, since the sum over
    # the sizes can differ from `cost.work`. `room` is the bytes that may be used, for which
    # `room_for` asks the system only if `memory` is large.
    room = backend.room_for(memory)
    is_short = backend.modelled_seconds(cost.work * attempts) < caps.LONG_SECONDS / 2
    if memory <= room and is_short:
        return needs
    # This has the work that falls on each size, and as `splitting` the part that splitting adds.
    # From it, `for_long_run` finds a cap that leaves out few shots and at least halves a long run,
    # if there is one.
    by_size = caps.work_by_size(sizes, backend, cost, room)
    # A split shot takes only the room that there is. Any device is assumed to have `SURELY_FITS`
    # bytes, so a smaller room does not lower the figure further.
    return needs._replace(
        memory=min(memory, max(room, SURELY_FITS)),
        slowdown=1 + by_size.splitting / cost.work,
        cap=caps.for_long_run(method, backend, cost, by_size, attempts),
    )
