"""Open the back end for a run, after telling `select_backend` what the run will ask of it.

A *back end* does the heavy arithmetic on the CPU or a GPU, and a *task* is a computation that it
does for a batch of shots. *Work* is a model of time in complex multiply-adds. A *stage* is a part
of a shot, such as a group of coupled modes, and its *size* is the number of photons or clicks in
its hafnians (`_methods/sizes.py`). A `Cost` (`cost.py`) has the run's `shots` and their `work`, and
counts the first shots by their `totals` of photons if those are drawn in advance.

A GPU takes only a part of each job:

    For                  The GPU does                       The CPU does
    Exact counts         the hafnians, and the draws that   the totals, classical photons, few
                         place photons                      inputs and `brute-force`
    `clicks`, and large  the hafnians                       the steps of single modes, and all
    shots of `chain`                                        other shots of `chain`
    `mps`                the tensors, their products and    the set-up, the displacements and
                         the draws                          the discarded weight
    `cavity`             whole shots, and with a block      the set-up, and the audit of the
                         the trial shots of its error       error

In the table, the first column has the kinds of job, with the names of methods in backticks. *Few
inputs* are the strategies that place photons without hafnians, and *classical photons* are the part
of mixed light that needs none. With a *block*, `cavity` renews its approximation only once for so
many modes. It estimates its error from *trial shots* of a fixed seed, which the *audit* recomputes
more accurately.

A `Bounded` is a back end together with its bound on memory. A method's `Sizes` lists its stages,
and has the `base_work` of a shot apart from them. A stage's `price(size)` is its work at that size,
and its `task(size)` is the task for that, or None if the host does it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.task import Task
from gpugbs._methods.method import Method
from gpugbs._methods.sizes import Foreseeable, Sizes
from gpugbs._planning.cost import (
    UNLIKELY,
    Cost,
    expected_attempts,
    expected_counts,
    largest,
    likely_largest,
)

# Small shots of many different totals keep neither device busy, so `_backends/worth.py` has
# separate rates for such *mixed totals*. They are used while a shot's mean work is below this. They
# were measured on shots of up to a third of it.
_SMALL_SHOT = 2e7


def on_cpu(method: Method) -> Bounded:
    """Return the CPU's back end, on which times are estimated before a run has a device."""
    options = method.options
    return select_backend("cpu", method.precision, threads=options.threads, memory=options.memory)


def open_backend(method: Method, cost: Cost) -> Bounded:
    """Return the back end that the options name, or for `auto` the one that should be faster.

    The work of the whole run includes its rejected attempts. The tasks and the host's share are
    passed as a generator and a function, so that they are computed only if a GPU is considered.

    An *attempt* is one try at a shot, which a condition such as a herald may reject.
    `expected_attempts` estimates how many each shot takes.
    """
    return select_backend(
        method.options.device if method.runs_on_gpu else "cpu",
        method.precision,
        work=cost.work * expected_attempts(method),
        tasks=tasks_of(method.sizes, cost),
        threads=method.options.threads,
        memory=method.options.memory,
        on_host=partial(host_share, method.sizes, cost),
        has_mixed_totals=len(cost.totals) > 1 and cost.work < _SMALL_SHOT * len(cost.shots),
    )


def tasks_of(sizes: Sizes, cost: Cost) -> Iterator[Task]:
    """Yield what a back end will be asked to do, so that a GPU can be checked for it.

    The largest task comes first, since the devices' speeds are compared on the first.

    Each stage has a task for each size up to its entry of `tops`, unless the host does that size
    itself. `sizes.tasks` are those that do not depend on a size.
    """
    # `Foreseeable` sizes have a known distribution or a bound on it, so even those that the run
    # meets only with the chance `UNLIKELY` are included. Other sizes come from a model, whose far
    # tail is not worth a look.
    is_certain = isinstance(sizes, Foreseeable)
    # `largest` gives each stage's top size for that chance, and `likely_largest` the size that it
    # will probably reach in the run.
    tops = largest(sizes, cost, UNLIKELY) if is_certain else likely_largest(sizes, cost)
    for size in range(max(tops, default=0), 0, -1):
        for stage, top in zip(sizes.stages, tops, strict=True):
            if size <= min(top, stage.limit) and (task := stage.task(size)):
                yield task
    yield from sizes.tasks


def host_share(sizes: Sizes, cost: Cost) -> float:
    """Return the share of the CPU's time that stays on the host if a GPU does the tasks.

    In a method with stages, that is the base work, the sizes that need no task, and each stage's
    own share. Any other method leaves everything to its tasks.
    """
    if not sizes.stages:
        return 0.0
    # Both are sums of work over the run. `counts[size]` is the expected number of shots of that
    # size, and a stage takes no size above its `limit`.
    hosted = whole = sizes.base_work * len(cost.shots)
    for stage, counts in zip(sizes.stages, expected_counts(sizes, cost), strict=True):
        for size in np.flatnonzero(counts[: stage.limit + 1]).tolist():
            whole += (work := counts[size] * stage.price(size))
            hosted += work * (stage.host_share if size and stage.task(size) else 1)
    # The 1 avoids a division by zero in a run without work.
    return hosted / max(whole, 1)
