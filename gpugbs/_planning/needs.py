"""Check a run on its device, and say what it takes there."""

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
    batch_rows: int  # the fewest attempts for a batch, if each has a set-up of its own
    notice: str = ""  # a message to show the user before the run
    slowdown: float = 1.0  # the factor on the work from splitting shots that do not fit in memory
    cap: caps.Cap | None = None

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
    notice = adviser_for(method.name).warning(method, backend, is_stated=quickly)
    needs = Needs(memory, attempts, risk, sizes.batch_rows(backend), notice)
    if not sizes.stages:
        return needs
    # Only a run that is long, or whose shots must be split to fit, needs its work size by size.
    room = backend.room_for(memory)
    is_short = backend.modelled_seconds(cost.work * attempts) < caps.LONG_SECONDS / 2
    if memory <= room and is_short:
        return needs
    by_size = caps.work_by_size(sizes, backend, cost, room)
    return needs._replace(
        memory=min(memory, max(room, SURELY_FITS)),
        slowdown=1 + by_size.splitting / cost.work,
        cap=caps.for_long_run(method, backend, cost, by_size, attempts),
    )
