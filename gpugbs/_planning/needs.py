"""Check a run on its device, and say what it takes there.

*Work* is a model of time in complex multiply-adds. A `Cost` (`cost.py`) has the `work` of one
*attempt* at each of the run's shots, and the set-up that is done `once`. An attempt that breaks a
condition is rejected and made again. A shot whose hafnians do not fit in memory is *split* into
smaller ones, which takes more work. A *cap* is the option `max_photons` or `max_clicks`.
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
    risk: float  # the chance of a shot that is too large, where that is left open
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
    answer `quickly`, as for a dry run, it may report a risk that it would otherwise look into.
    """
    sizes, (memory, risk) = method.sizes, check_capacity(method, backend, cost, quickly)
    if not cost.shots:
        return Needs(memory, attempts=1.0, risk=risk, batch_rows=0)
    method.prepare()
    attempts = attempts_for_a_shot(method, backend, cost, quickly)
    # An approximate method warns of a large error. A dry run states the error in any case.
    notice = adviser_for(method.name).warning(method, backend, is_stated=quickly)
    needs = Needs(memory, attempts, risk, sizes.batch_rows(backend), notice)
    # Without *stages* (`_methods/sizes.py`) all shots cost the same, so none is split and no cap
    # helps.
    if not sizes.stages:
        return needs
    # Only a run that is long, or whose shots must be split to fit, needs its work size by size. The
    # half is a margin, since the sum over the sizes can differ from `cost.work`. `room` is in
    # bytes.
    room = backend.room_for(memory)
    is_short = backend.modelled_seconds(cost.work * attempts) < caps.LONG_SECONDS / 2
    if memory <= room and is_short:
        return needs
    by_size = caps.work_by_size(sizes, backend, cost, room)
    # A split shot takes only the room that there is. Any device is assumed to have `SURELY_FITS`
    # bytes.
    return needs._replace(
        memory=min(memory, max(room, SURELY_FITS)),
        slowdown=1 + by_size.splitting / cost.work,
        cap=caps.for_long_run(method, backend, cost, by_size, attempts),
    )
