"""Estimate joint cumulants from shots, with errors from a jackknife over random groups.

A *tuple* lists the modes of one cumulant, and its length is the *order*. A subset of a tuple's
places is written as a bit mask, so there are 2^order of them. The jackknife repeats an estimate
with each group of shots left out in turn, and takes the error from the scatter of the results.

`Shots` wraps the samples, which are a *reading* of each mode's detector in each shot. It has the
number of `modes` and their `means`, and hands out the shots in chunks. `kernel` compiles a function
with numba, and `explains_memory_errors` turns a bare MemoryError into one with an explanation.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._analysis.evidence.shots import Shots
from gpugbs._core import checks
from gpugbs._core.compiled.jit import kernel, reordered
from gpugbs._core.compiled.threads import claim, default_threads, share, useful_threads
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.partitions import checked_tuples, from_moments

# With g groups, the error is itself uncertain by the share 1/√(2g), which is 7% for a hundred. The
# seed is arbitrary, and is fixed so that the same samples always get the same errors.
_GROUPS, _SEED = 100, 0x6A61636B
# This is about the most entries of the sums, and of a chunk of readings. It bounds the memory.
_SUMS_AT_ONCE = 1 << 24
_ROWS_AT_ONCE, _STRETCH = 25_000, 256  # shots in a chunk, and in a product that stays in cache
# A thread takes so many tuples at a time. This size and the two above are chosen for speed.
_TUPLES_PER_CLAIM = 8


@explains_memory_errors
def sample_cumulants(samples: ArrayLike, modes: ArrayLike) -> tuple[Array, Array]:
    """Estimate joint cumulants of the readings from samples, without bias.

    Args:
        samples: the patterns, as shots × modes.
        modes: an array of tuples × order, as for `GaussianState.cumulants`. The order is 1 to 5,
            and a row may repeat a mode.

    Returns:
        The estimates and their standard errors, as two arrays with an entry for each row of
        `modes`. The errors come from a jackknife over up to 100 random groups of shots.

    Raises:
        ValueError: if an argument is not such an array, or there are no more shots than the order.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> estimate, error = gpugbs.sample_cumulants(gpugbs.sample(twins, 9000, seed=1), [[0, 1]])
    >>> bool(abs(estimate - twins.cumulants([[0, 1]])) < 3 * error)
    True
    """
    # `Shots` applies the check to every chunk, which refuses readings that are not counts.
    # `checked_tuples` refuses a wrong shape or order, and a mode that the samples do not have.
    shots = Shots(samples, partial(checks.whole_numbers, "samples"))
    tuples = checked_tuples(modes, shots.modes)
    if len(shots) <= (order := tuples.shape[1]):
        raise ValueError(
            f"samples must have over {order} shots for the order {order}, not {len(shots)}"
        )
    # A tuple needs a sum for each group and subset, so many tuples are taken in parts.
    parts = np.array_split(tuples, 1 + (len(tuples) * _GROUPS << order) // _SUMS_AT_ONCE)
    found = [
        (whole, jackknife_error(rest)) for whole, rest in (estimates(shots, part) for part in parts)
    ]
    values, errors = zip(*found, strict=True)
    return np.concatenate(values), np.concatenate(errors)


def jackknife_error(without_each: Array) -> Array:
    """Return the standard error, from the estimates that each leave out one group (last axis)."""
    # With g groups, the jackknife's variance is (g − 1)/g·Σ(estimate − their mean)².
    return np.sqrt((without_each.shape[-1] - 1) * without_each.var(axis=-1))


def estimates(shots: Shots, tuples: Array) -> tuple[Array, Array]:
    """Return each tuple's unbiased cumulant, and as tuples × groups those that omit one group.

    The shots are dealt at random into groups, so that the groups are alike even if the samples are
    sorted. The sums of the products of each subset of a tuple are kept for each group, so that
    leaving a group out takes only a subtraction.
    """
    used, order, groups = np.unique(tuples), tuples.shape[1], min(_GROUPS, len(shots))
    # `places` has the tuples as indices into `used`, the modes that occur in them. Subtracting each
    # mode's rounded mean, `usual`, keeps the products small, so that few digits cancel.
    places, usual = used.searchsorted(tuples), np.rint(shots.means[used])
    # `labels` holds each shot's group. The groups' sizes differ by at most 1.
    in_turn = np.resize(np.arange(groups, dtype=np.int8), len(shots))
    labels = np.random.default_rng(_SEED).permutation(in_turn)
    sums, done = np.zeros((len(tuples), groups, 1 << order)), 0
    # Each chunk has about so many shots, and only the columns `used`. Every shot comes once, and
    # `done` counts those that have come.
    for chunk in shots.in_any_order(used, min(_ROWS_AT_ONCE, 1 + _SUMS_AT_ONCE // (1 + len(used)))):
        own, done = labels[done : done + len(chunk)], done + len(chunk)
        # The chunk's shots are sorted by group, and `ends` holds 0 and the end of each group.
        values = np.ascontiguousarray(chunk[own.argsort(kind="stable")].T) - usual[:, None]
        ends = np.append(0, np.bincount(own, minlength=groups).cumsum())
        # The work is one product for each tuple, shot and subset. `useful_threads` gives as many
        # threads as that is worth, but no more than the default number or than there are full
        # claims of tuples, and at least one. `share` calls `take` on each of them, and waits for
        # all.
        work = float(len(tuples) * len(chunk) << order)
        take = partial(_take_tuples, values, ends, places, sums)
        # `share` uses `work` to keep the calling thread free for Ctrl-C if the job is long.
        share(take, useful_threads(default_threads(), len(tuples) // _TUPLES_PER_CLAIM, work), work)
    # `sums` becomes subsets × tuples × groups. The empty subset has the product 1 in each shot.
    # `from_moments` turns the subsets' mean products over so many shots into Fisher's k-statistic,
    # which is the cumulant's unbiased estimate.
    sums, sizes = np.moveaxis(sums, 2, 0), np.bincount(labels)
    sums[0] = sizes
    # Subtracting `usual` has changed only the cumulant of order 1, so that one gets it back.
    whole, shift = sums.sum(axis=2), usual[places[:, 0]] * (order == 1)
    # These estimates serve only for their scatter, and so do not get the shift back.
    without = from_moments((whole[..., None] - sums) / (len(shots) - sizes), len(shots) - sizes)
    return from_moments(whole / len(shots), len(shots)) + shift, without


def _take_tuples(
    values: Array, ends: Array, tuples: Array, sums: Array, _: int, counter: Array
) -> None:
    """Run one thread's share of `_add_products`, with scratch space of its own.

    `share` passes the last two arguments. They are the thread's number, which is not needed, and
    the counter through which the threads divide the tuples.
    """
    _add_products(values, ends, tuples, sums, np.ones((sums.shape[2], _STRETCH)), counter)


@reordered
def _multiply(out: Array, first: Array, second: Array) -> float:
    """Write the products of two arrays' entries to `out`, and return their sum.

    `second` sets the length, and the other two may be longer. `reordered` compiles the function,
    and lets the compiler vectorise the sum.
    """
    total = 0.0
    for at in range(len(second)):
        out[at] = product = first[at] * second[at]
        total += product
    return total


@reordered
def _dot(first: Array, second: Array) -> float:
    """Return the same sum as `_multiply`, without keeping the products."""
    total = 0.0
    for at in range(len(second)):
        total += first[at] * second[at]
    return total


@kernel
def _add_products(
    values: Array, ends: Array, tuples: Array, sums: Array, products: Array, counter: Array
) -> None:
    """Add to sums[tuple, group, subset] the product of the subset's values in each shot.

    `values` is modes × shots, and group g has the shots from ends[g] to ends[g + 1]. A subset of a
    tuple is a bit mask. Its products are those of the subset without its highest bit, times that
    mode's values. `products` is scratch of subsets × _STRETCH, whose row 0 holds ones. Each thread
    claims a few tuples at a time.

    `tuples` holds rows of indices into `values`. `claim` returns 0, 1, 2 … from the `counter` that
    the threads share, each number to just one of them. So no two threads write the same sum.
    """
    first = _TUPLES_PER_CLAIM * claim(counter)
    while first < len(tuples):
        for row in range(first, min(first + _TUPLES_PER_CLAIM, len(tuples))):
            for group in range(len(ends) - 1):
                for start in range(ends[group], ends[group + 1], _STRETCH):
                    end, own_sums = min(start + _STRETCH, ends[group + 1]), sums[row, group]
                    for bit in range(tuples.shape[1]):
                        own = values[tuples[row, bit], start:end]
                        for rest in range(1 << bit):
                            subset, lower = rest | 1 << bit, products[rest]
                            if bit < tuples.shape[1] - 1:
                                own_sums[subset] += _multiply(products[subset], lower, own)
                            else:  # no further subset is built from one that has the last bit
                                own_sums[subset] += _dot(lower, own)
        first = _TUPLES_PER_CLAIM * claim(counter)
