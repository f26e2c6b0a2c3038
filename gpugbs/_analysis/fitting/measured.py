"""The measured means and covariances that a fit is to match, and the choice of their pairs.

A *reading* is the number that a detector reports in one shot. The data are either `Shots`, which
holds the readings, or `Statistics`, which holds only published averages of them. `pairs` is always
an array with a row (i, j) of detectors for each pair.

The `Model` predicts the moments from the parameters that the fit searches for. Its light comes from
independent *set-ups*, each a group of sources behind an interferometer, which share the detectors.
It has one of its `lights` for each set-up, and in `dark` each detector's mean dark counts.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.evidence.reference import QUICK_WORK, Unsound, simulate
from gpugbs._analysis.evidence.shots import ALL, Shots
from gpugbs._analysis.evidence.statistics import Statistics
from gpugbs._analysis.fitting.model import Model
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Detector
from gpugbs._methods.options import Options
from gpugbs._states.linalg import generic
from gpugbs._states.sources import Setup
from gpugbs._states.state import State

# The jackknife splits the shots into so many groups, which give an error to about 1/√200, or 7%.
_GROUPS = 100
# A simulation draws up to the first number of shots, and is dropped if it cannot afford the second.
# Both are chosen, and more shots would give steadier errors in more time.
_SIMULATED, _LEAST_SIMULATED = 20_000, 2000
# This is about the most entries of a temporary array, which bounds the memory.
_ENTRIES_AT_ONCE = 1 << 24
# The pairs are limited so that one step of the search takes a typical core about _NANOSECONDS, and
# to _MOST_PAIRS. But each detector may always pick _LEAST_PARTNERS others. All three are chosen,
# and trade the time of a fit against its accuracy.
_NANOSECONDS, _MOST_PAIRS, _LEAST_PARTNERS = 6e9, 500_000, 8


class Measured(NamedTuple):
    """The means of all detectors, and then the covariances of `pairs`, which are the *moments*.

    `scatter` is moments × groups of shots. It holds the jackknife's deviations, scaled so that
    scatter·scatterᵀ estimates the moments' covariance matrix, from which the fit finds the errors
    of its parameters. Without the experiment's shots (`has_shots`), it has no columns, or comes
    from a simulation.
    """

    shots: int
    pairs: Array
    moments: Array
    scatter: Array
    has_shots: bool

    @classmethod
    def of(cls, data: Shots | Statistics, pairs: Array) -> "Measured":
        """Take the moments from the data. Statistics without products give the means alone."""
        if isinstance(data, Shots):
            return _from_shots(data, pairs)
        assert data.means is not None
        # The covariance is None unless the means of the readings' pairwise products were published.
        if (covariance := data.covariance) is None:
            pairs, moments = pairs[:0], data.means
        else:
            moments = np.append(data.means, covariance[tuple(pairs.T)])
        return cls(data.shots, pairs, moments, np.zeros((len(moments), 0)), has_shots=False)

    def with_simulated_scatter(self, setups: Sequence[Setup], detector: Detector) -> "Measured":
        """Return a copy with the scatter of a few exact shots of the model, if those are quick.

        `setups` are the model's sources and interferometers. If their shots are slow, the shots are
        of squashed light, which is classical and so is quick to sample. With n mean photons it has
        |⟨aa⟩| = n in place of √(n² + n). So it is much like squeezed light where the sources are
        bright, which is where the correlations between the moments' errors matter most. The
        approximate shots of `scattered_shots` in `evidence/reference.py` would make the fit of the
        experiment Jiuzhang 2.0 four times as slow.

        `simulate` raises `Unsound` if `QUICK_WORK`, about a second, does not buy enough shots. If
        that happens for both kinds of light, the scatter stays as it is.
        """
        options = Options(detector=detector, device="cpu")
        # `each.state` makes a set-up's state with these changes to its sources, and `combined` puts
        # the states on the same detectors. Thermalisation is the share of ⟨aa⟩ that a squeezer has
        # lost. It is meant for squeezed light, so it is cleared for squashed light.
        classical = {"light": "squashed", "thermalisation": 0.0}
        for changes in ({}, classical):
            state = State.combined([each.state(**changes) for each in setups])
            with suppress(Unsound):
                drawn = simulate(state, options, _SIMULATED, QUICK_WORK, least=_LEAST_SIMULATED)
                found = _from_shots(Shots(drawn.patterns), self.pairs)
                # Errors fall as the root of the shots, so this scales them to the experiment's.
                return self._replace(scatter=found.scatter * (found.shots / self.shots) ** 0.5)
        return self


def _from_shots(shots: Shots, pairs: Array) -> Measured:
    """Estimate the moments and their scatter, by a matrix product for each chunk of the shots.

    The chunks are dealt in turn to G groups. For each group, `sums` holds the sums of the readings,
    and then those of the pairs' products about the means of all shots. A group's column of the
    scatter is √(G/(G − 1))·(its sums − its size·moments)/shots. For equal groups, the squares of
    these add up to the jackknife's variance.
    """
    count, modes = len(shots), shots.modes
    groups = min(_GROUPS, count)
    # The chunks are a multiple of the groups, so that the groups come out about equally large.
    chunks = groups * -(-count * modes // (groups * _ENTRIES_AT_ONCE))
    sums, sizes = np.zeros((groups, modes + len(pairs))), np.zeros(groups)
    # Single precision halves the time. Once the readings are centred, its rounding is far below the
    # statistical error of a chunk. `entries` holds the pairs' places in the flattened matrix of
    # products.
    centre, entries = shots.means.astype(np.float32), pairs @ [modes, 1]
    products = np.empty((modes, modes), np.float32)
    # `in_any_order` yields the readings of ALL detectors in chunks of about so many shots. It
    # shuffles the shots first, unless there are very many.
    for index, chunk in enumerate(shots.in_any_order(ALL, max(1, count // chunks))):
        values, group = np.subtract(chunk, centre, dtype=np.float32), index % groups
        sums[group, :modes] += chunk.sum(axis=0, dtype=np.int64)
        sums[group, modes:] += np.matmul(values.T, values, out=products).take(entries)
        sizes[group] += len(chunk)
    sums, sizes = sums[sizes > 0], sizes[sizes > 0]
    moments = sums.sum(axis=0) / count
    sums -= np.outer(sizes, moments)
    sums *= np.sqrt(len(sizes) / (len(sizes) - 1)) / count
    # A detector that never fired shows no scatter, but its mean is still uncertain by one event,
    # which is 1/count. So it gets fixed normal random numbers (`generic`), scaled so that their
    # squares add up to about 1/count². Equal numbers would make the errors of all such detectors
    # perfectly correlated.
    is_dark = shots.means == 0
    sums[:, np.flatnonzero(is_dark)] = generic(len(sums), is_dark.sum()) / (
        count * len(sums) ** 0.5
    )
    # This is Bessel's correction, since the products were taken about the measured means.
    moments[modes:] *= count / (count - 1)
    return Measured(count, pairs, moments, sums.T, has_shots=True)


def informative_pairs(model: Model, most: int | None = None) -> Array:
    """Return the pairs (i, j) with i < j to fit: all, or a choice if there are more than `most`.

    By default, `most` follows from the time that a pair takes. For a choice, each detector picks
    the most/modes partners with which the model correlates it most. Two that pick each other give
    one pair, so as few as half of `most` may remain. The data have no say, so that the choice
    biases nothing.
    """
    modes = len(model.dark)
    if most is None:
        affordable = min(_MOST_PAIRS, _NANOSECONDS / model.nanoseconds_for_a_pair())
        most = int(max(affordable, _LEAST_PARTNERS * modes))
    if modes * (modes - 1) // 2 <= most:
        return np.column_stack(np.triu_indices(modes, 1))

    # The excess X = (covariance − I)/2 of the quadratures is rows·ν·rowsᵀ for each set-up, where
    # `rows` is detectors × 2 × inputs' quadratures and ν is diagonal (see `light.py`). Only a
    # ranking is needed, so displacements and distinguishability are ignored.
    rows = [each.rows.astype(np.float32) for each in model.lights]
    scaled = [
        own * each.nu.astype(np.float32) for own, each in zip(rows, model.lights, strict=True)
    ]
    # A detector's mean count n is half the trace of its 2 × 2 block of X. `spread` is the standard
    # deviation √(n + n²) of a thermal count, kept above 0 for detectors without light.
    photons = sum(np.einsum("iaq,iaq->i", *each) / 2 for each in zip(rows, scaled, strict=True))
    spread, partners = np.sqrt(np.abs(photons * (1 + photons)) + 1e-30), max(1, most // modes)
    chosen = []
    # `own` holds as many detectors as keep their blocks with all others, of 4 entries each, within
    # the limit on memory.
    for own in np.array_split(np.arange(modes), 1 + 4 * modes**2 // _ENTRIES_AT_ONCE):
        # The covariance of two counts is half the sum of the squares of their block of X, added up
        # over the set-ups. Over the partner's spread, that ranks a detector's partners as the
        # correlation coefficient does. The −1 keeps a detector from picking itself.
        strengths = np.zeros((len(own), modes))
        for left, right in zip(scaled, rows, strict=True):
            blocks = left[own].reshape(2 * len(own), -1) @ right.reshape(2 * modes, -1).T
            blocks = blocks.reshape(len(own), 2, modes, 2)
            strengths += np.einsum("iajb,iajb->ij", blocks, blocks) / spread
        strengths[np.arange(len(own)), own] = -1
        best = np.argpartition(-strengths, partners, axis=1)[:, :partners]
        chosen.append(np.column_stack([own.repeat(partners), best.ravel()]))
    return np.unique(np.sort(np.vstack(chosen), axis=1), axis=0)
