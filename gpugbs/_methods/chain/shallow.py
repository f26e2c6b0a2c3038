"""Find an order of a shallow circuit's modes in which only nearby ones are linked.

Two modes are *linked* if the matrix B, which pairs the state's photons, has an edge between them.
In such an order B is a band matrix, and a shot's fields (`mode_by_mode/fields.py`) can be drawn in
bands too: each random number moves only a few consecutive modes, which saves time and memory.

A state of m modes is *shallow* if that band has a width of at most m/3.
`_states/optics.py` describes `Optics`, which is a state given by its squeezed inputs and their
paths.

A state may instead be `given` as `Moments`, which are its ⟨a†a⟩ and ⟨aa⟩, or as a `Mixture`. That
is the form in which it is sampled, and every state has it as `state.mixture`: the pure states
exp(a†Ba†/2 + γ·a†)|0⟩, with one B and random γ. A `FieldLaw` is the normal distribution of a shot's
fields, which `shallow_form` describes.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments
from gpugbs._states.optics import Optics
from gpugbs._states.state import State

# The next two limits are chosen. A state beyond them is sampled as a dense one, which is exact too.
_NARROW = 3  # a shallow state has at least this many times as many modes as its band is wide
_MOST_REACHED = 200  # the most modes that one input may reach; more would make even the search slow
# `_vacuum_root` tries adding these to a diagonal, in a chosen range from 10⁻¹⁴ to 10⁻⁶.
_JITTERS = 10.0 ** np.arange(-14, -5)


class Band(NamedTuple):
    """An order of the modes in which every link is short."""

    order: Array
    ends: Array  # for each place in the order, the place after the last that it is linked to
    width: int  # the most places by which two linked modes are apart
    longest: int  # the number of modes in the largest connected group


def band_of(state: State) -> Band | None:
    """Return the state's band, or None unless its exact zeros make it shallow."""
    # The state keeps the result under this name, so it is computed only once.
    return state.cache.get("band", lambda: _band(state))


def _is_sparse(matrix: Array) -> bool:
    """Tell whether the columns have so few entries that a search for a band is worthwhile.

    A band of width w allows about 2w entries in a column. A matrix with at most one entry in each
    column does not count: it links the modes at most in pairs. Such a state is simply measured one
    group of coupled modes after another.
    """
    most = min(_MOST_REACHED, 2 * len(matrix) // _NARROW)
    return 1 < np.count_nonzero(matrix, axis=0).max(initial=0) <= most


def _links(state: State) -> Any:
    """Return a sparse matrix of the modes that may be linked, or None if there are too many.

    The test uses the form in which the state was given. Two modes may be linked if one input
    reaches both.
    """
    given = state.given
    # `columns` is modes × inputs, with each input's amplitudes in the modes. `anomalous` is ⟨aᵢaⱼ⟩,
    # which is at hand and so is tested before B, the `pairing`, is computed.
    if isinstance(given, Optics):
        is_sparse = _is_sparse(given.columns)
    elif isinstance(given, Moments):
        is_sparse = _is_sparse(given.anomalous) and _is_sparse(state.mixture.pairing)
    else:
        # `is_narrow` has nothing to do with bands. It says that a few inputs feed many modes, and
        # the full matrix B of such a state is best not formed.
        is_sparse = isinstance(given, Mixture) and not state.is_narrow and _is_sparse(given.pairing)
    if not is_sparse:
        return None
    from scipy import sparse

    if not isinstance(given, Optics):
        return sparse.csr_array(state.mixture.pairing != 0)
    reached = sparse.csr_array(given.columns != 0).astype(np.int32)
    return reached @ reached.T


def _band(state: State) -> Band | None:
    """Return the band of the given order or of the reverse Cuthill–McKee order.

    The latter is a standard search for an order that puts a sparse matrix's entries near its
    diagonal. The one with the smaller width is taken. The result is None if even that is too wide.
    """
    if (links := _links(state)) is None:
        return None
    from scipy.sparse import csgraph

    (rows, columns), modes = links.nonzero(), links.shape[0]
    orders = np.arange(modes), csgraph.reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True)
    # `argsort` turns an order into each mode's place in it, and link k joins rows[k] to columns[k].
    widths = [int(np.abs(each[rows] - each[columns]).max()) for each in map(np.argsort, orders)]
    if _NARROW * min(widths) > modes:
        return None
    # Each end starts just after its own place, and is raised to just after every linked place.
    order, ends = orders[np.argmin(widths)].astype(np.int64), np.arange(1, modes + 1)
    np.maximum.at(ends, order.argsort()[rows], order.argsort()[columns] + 1)
    longest = np.bincount(csgraph.connected_components(links, directed=False)[1]).max()
    return Band(order, ends, min(widths), int(longest))


def shallow_form(optics: Optics, band: Band) -> tuple[Array, FieldLaw]:
    """Return the matrix B and the law of the fields, in the band's order.

    With the transfer matrix T, heterodyning the lost light leaves B = T·diag(λ)·Tᵀ. Let u be the
    heterodyne outcome of the squeezed inputs, and d the random displacement of impure ones. Then
    conj z = T·(u + d) + ν and g = T·(λ·conj u + d), where the vacuum noise ν has ⟨ν·νᴴ⟩ = I − T·Tᴴ.

    T is modes × inputs, with the loss included, and λ is each input's tanh r. The *fields* are the
    conjugates z of the modes' heterodyne outcomes, and the loops g = γ + B·z of the hafnians. The
    formulas leave out the state's mean amplitude α, which adds conj α to z and α to g. Each
    independent normal number in u, d and ν gives one *axis* of the law, which is what it adds to
    the fields.

    To derive this, count the lost light as further modes of a lossless circuit, which is then in a
    pure state. Heterodyne outcomes pass through a circuit as amplitudes do, so they are T·u plus
    the part ν from the empty inputs. Over all those modes, B·z is T·λ·conj u, since the empty
    inputs have λ = 0. A displacement T·d adds itself to both conj z and g.

    A mixed state is a mixture of pure ones in many ways, and this B need not be that of
    `state.mixture`. It is taken because it links only modes that share an input.
    """
    from scipy import sparse

    # Each of the `columns` has the norm 1, and the phase that makes its input's ⟨aa⟩ positive.
    # `transmission` is the share of each input's light that arrives.
    transfer = (optics.columns * np.sqrt(optics.transmission))[band.order]
    # An input's `coherence` is its |⟨aa⟩| over that of squeezed light with as many photons. Its two
    # quadratures have the variances cosh 2r ∓ coherence·sinh 2r, where the vacuum has 1. Those are
    # `narrow` and `wide`.
    r, impurity = optics.squeezing, (1 - optics.coherence) * np.sinh(2 * optics.squeezing)
    narrow, wide = np.exp(-2 * r) + impurity, np.exp(2 * r) - impurity
    # An impure input is a pure one with the variances `pure` and 1/`pure`, which is displaced at
    # random to make up the rest. `values` is λ = tanh r of that pure state, where `pure` is
    # exp(−2r).
    pure = np.minimum(narrow, 1)
    values = np.where(impurity > 0, (1 - pure) / (1 + pure), np.tanh(r))
    modes, width, thin = len(transfer), band.width + 1, sparse.csr_array(transfer)
    # One input's modes are all linked, so they lie within `width` consecutive places. `columns` is
    # inputs × width, and has that part of each column of T. It begins at the mode `firsts`, which
    # is the first that the input reaches, or earlier if the part would run past the last mode.
    firsts = np.minimum((transfer != 0).argmax(axis=0), modes - width)
    columns = np.take_along_axis(transfer.T, firsts[:, None] + np.arange(width), axis=1)

    def axes(to_light: Array, to_loops: Array, inputs: Any = slice(None)) -> tuple[Array, Array]:
        """Return what one normal number for each input adds to z and g, and where its band begins.

        `to_light` is what it adds to u + d, and `to_loops` what it adds to λ·conj u + d. Only these
        `inputs` get a row.
        """
        z, g = (to_light[:, None] * columns).conj(), to_loops[:, None] * columns
        return np.hstack([z, g])[inputs], firsts[inputs]

    # u and d are each a pair: the standard deviation of the real part, which is the wide
    # quadrature, and i times that of the imaginary part. An amplitude is (x + ip)/2, and
    # heterodyning adds the vacuum's variance. So a quadrature of variance V gives u the variance
    # (1 + V)/4, and d has a quarter of what the pure state lacks. A pure input has no d.
    u = np.sqrt(0.25 + 0.25 * np.where(impurity > 0, 1 / pure, wide)), 0.5j * np.sqrt(1 + pure)
    d = 0.5 * np.sqrt((wide - 1 / pure).clip(0)), 0.5j * np.sqrt(narrow - pure)
    parts = [axes(each, values * each.conj()) for each in u]
    parts += [axes(each, each, impurity > 0) for each in d]
    # ν is the Cholesky factor times complex normal numbers, whose two parts have the variance ½. It
    # enters z, and leaves g alone. `turn` is 1 for the real parts, and i for the imaginary ones.
    vacuum, places = _vacuum_root(sparse.eye_array(modes) - thin @ thin.conj().T, width)
    parts += [(np.hstack([turn * vacuum.conj(), 0 * vacuum]) / 2**0.5, places) for turn in (1, 1j)]
    mean = optics.amplitude[band.order]
    # The law takes the mean of (z, g), and then all parts' axes and all their first modes. An axis
    # has `width` entries of z and then as many of g, for the modes from its first on.
    law = FieldLaw.banded(
        np.append(mean.conj(), mean), *map(np.concatenate, zip(*parts, strict=True))
    )
    return (thin @ sparse.diags_array(values) @ thin.T).toarray(), law


def _vacuum_root(covariance: Any, width: int) -> tuple[Array, Array]:
    """Return the bands of the columns of this matrix's Cholesky factor, and their first modes.

    The matrix is singular where no light is lost, so its diagonal is raised by as much as rounding
    needs. That *jitter* is harmless, since it adds at most 10⁻⁶ to the variance of a heterodyne
    outcome, and even the vacuum gives that the variance 1.

    `covariance` is I − T·Tᴴ, as a sparse matrix with `width` diagonals on and below the main one.
    The first result is modes × width. If no jitter helps, the matrix has a negative eigenvalue, so
    T gives out more light than it takes in.
    """
    from scipy import linalg

    modes = covariance.shape[0]
    # Row s holds the s-th diagonal below the main one, as LAPACK wants. Row 0 gets the jitter.
    bands = np.array([np.pad(covariance.diagonal(-step), (0, step)) for step in range(width)])
    for jitter in _JITTERS:
        with suppress(linalg.LinAlgError):
            root = linalg.cholesky_banded(bands + jitter * np.eye(width, 1), lower=True).T
            # root[j, s] is the factor's entry (j + s, j). The bands of the last columns would run
            # past the last mode, so they begin earlier, with zeros where `steps` is negative.
            firsts = np.minimum(np.arange(modes), modes - width)
            steps = np.arange(width) - (np.arange(modes) - firsts)[:, None]
            return np.take_along_axis(root, steps.clip(0), axis=1) * (steps >= 0), firsts
    raise ValueError("the transfer matrix amplifies light")
