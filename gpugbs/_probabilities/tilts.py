"""Find *tilts* tᵢ, which reweight each photon of mode i so that a given pattern becomes typical.

A state's *excess* X is half its covariance above the vacuum's, and its *centre* d is half its mean
(`_states/moments.py`), in the order x₁ … x_m, p₁ … p_m. A `form` here is a `Moments` that holds
A = X·(I + X)⁻¹ as `form.excess`, and b = (I + X)⁻¹·d as `form.centre`. Those determine the
generating function G(t) = Σ p(s)·∏tᵢ^sᵢ/p(0), where p(s) is the probability of the counts s.

The tilted state is Gaussian too, and gives those counts the probability p(s)·∏tᵢ^sᵢ/(p(0)·G(t)).
That is at most 1, which is *Chernoff's bound*, and the least bound makes the pattern likeliest.

The probability of a rare pattern can be lost in the rounding of much larger terms. In the tilted
state it is far likelier, and the formula above turns its probability there back into p(s). A
pattern that stays rare under the best tilts may be one that interference forbids.
"""

import math

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals


def totals_of(form: Moments) -> Totals:
    """Return the distribution of the total photon number of the state with this form."""
    # `Totals` takes the eigenvalues of A and the squares of b along them, each as 2 × modes.
    # The distribution is a product over those 2m axes, so any arrangement of them will do.
    q, axes = np.linalg.eigh(form.excess)
    return Totals(q.reshape(2, -1), (form.centre @ axes).reshape(2, -1) ** 2)


def tilted(form: Moments, log_tilts: Array) -> tuple[Array, Array]:
    """Return A and b of the tilted state, for one row of log tilts or for a stack of them.

    Both quadratures of mode i are multiplied by √tᵢ, in b and on either side of A.
    """
    roots = np.tile(np.exp(log_tilts / 2), 2)
    return form.excess * roots[..., None] * roots[..., None, :], form.centre * roots


def log_bounds(form: Moments, counts: Array, log_tilts: Array) -> Array:
    """Return the log of Chernoff's bound G(t)/∏tᵢ^sᵢ on p(s)/p(0), for each row of log tilts.

    The bound is infinite where G diverges.
    """
    a, b = tilted(form, log_tilts)
    q, axes = np.linalg.eigh(a)
    # G diverges once the largest eigenvalue reaches 1, which is tested to within rounding.
    gaps = np.maximum(1 - q, 1e-15)
    # G = exp(bᵀ·(I − A)⁻¹·b)/√det(I − A) for the tilted A and b, taken along A's eigenvectors.
    logs = np.einsum("rij,ri->rj", axes, b) ** 2 / gaps - np.log(gaps) / 2
    return np.where(q[:, -1] < 1 - 1e-15, logs.sum(axis=1) - log_tilts @ counts, np.inf)


def typical_tilts(
    form: Moments,
    counts: Array,
    logs: Array,
    low: Array | float = -math.inf,
    high: Array | float = math.inf,
) -> Array:
    """Return the log tilts between `low` and `high` that make Chernoff's bound least.

    Unless those limits hold them back, they make the mean counts equal to `counts`. Newton's method
    starts at `logs`. The gradient is the tilted state's mean counts less `counts`, and the Hessian
    is the covariance of its counts.

    The limits keep the tilts from running off to 0 or to infinity where no finite ones give those
    means. A caller that bounds the chance of clicks also needs tilts of at least 1.
    """
    # The limit of 100 steps is only a safeguard. Tilts need not be exact, so the search ends when a
    # step lowers the bound by less than 1%.
    for _ in range(100):
        a, b = tilted(form, logs)
        # This is I + X of the tilted state.
        husimi = np.linalg.inv(np.eye(len(a)) - a)
        # Its excess is (I + X)·A, and its centre is (I + X)·b. `from_quadratures` makes an ordinary
        # `Moments` of those, which gives the means and the covariance matrix of the photon counts.
        state = Moments.from_quadratures(husimi @ a, husimi @ b)
        spread, missing = state.count_covariance(), counts - state.mean_counts()
        # A tilt is held if it is at the limit toward which it wants to move.
        is_free = np.where(missing > 0, logs < high, logs > low)
        # A held tilt has its row and column zeroed. The tiny ridge keeps the matrix invertible
        # then, and also where counts are perfectly correlated, as in twin beams.
        ridge = 1e-12 * (1 + spread.max()) * np.eye(len(spread))
        step = np.linalg.solve(spread * np.outer(is_free, is_free) + ridge, missing * is_free)
        # Try the step, shortened to at most 2 in any log tilt, and 23 halvings of it, and keep the
        # best. The length 0 comes first, so bounds[0] is the present bound, and no step can worsen
        # it. The 2 and the 23 are chosen.
        lengths = np.append(0, 0.5 ** np.arange(24)) / max(1, np.abs(step).max() / 2)
        trials = (logs + lengths[:, None] * step).clip(low, high)
        bounds = log_bounds(form, counts, trials)
        logs = trials[bounds.argmin()]
        if bounds.min() > bounds[0] - 1e-2:
            break
    return logs
