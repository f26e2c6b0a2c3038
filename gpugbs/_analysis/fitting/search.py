"""Find the parameters that fit the moments best, and their errors.

The *moments* are the detectors' means, followed by the covariances of some pairs of them. χ² adds
up their squared differences between the data and the model, each over its variance in the model.
"χ² for each moment" is χ² over their number. Real data never fit, so their errors are widened by
the root of the *misfit*, which is χ² for each moment if that is above 1, and else 1.

The search minimises, by Gauss and Newton's method,

    cost = χ²/s + (vector − given)ᵀ·P·(vector − given).

The second term is a Gaussian prior about the given parameters, whose *precision* P is the inverse
of its covariance matrix. The *discount* s is at least the misfit, and keeps the model's own faults
from outweighing the prior when there are many shots. The variances and s depend on the result, so
the search is repeated until s settles.

`Parameters` maps the varied quantities to one vector, and keeps them within their limits. It sorts
them into *kinds*, such as the squeezing or the transmission. `Measured` holds the data's moments,
the `pairs` of detectors that they cover, and the number of `shots`. Its `scatter` is moments ×
groups of shots, and holds the jackknife's deviations: scatter·scatterᵀ estimates the moments'
covariance matrix. If the experiment's shots are not at hand (`has_shots`), the scatter is empty or
simulated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from gpugbs._analysis.fitting.measured import Measured
from gpugbs._analysis.fitting.model import OF_DETECTORS, Derivatives, Model, Reading
from gpugbs._analysis.fitting.parameters import Parameters
from gpugbs._analysis.fitting.steps import factorised, limited_step
from gpugbs._analysis.fitting.summaries import chance_limit
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Detector

# These limit the repeats of the search, the steps of one search, and the dampings that are tried
# for one step. They are chosen, and only end a search that does not converge.
_MOST_SEARCHES, _MOST_STEPS, _MOST_TRIES = 5, 100, 12
# A search ends when a step would lower the cost by less than this. Parameters that are off by k
# standard errors raise the cost by k², so the result is within about a twentieth of one.
_TOLERANCE = 0.003
_ROUGH_TOLERANCE = 0.01  # of the first search, relative to the cost


class Linearised(NamedTuple):
    """The model's moments at some parameters, and the normal equations there.

    J holds the derivatives of the moments, as moments × parameters. Without the prior, the best
    step would solve curvature·step = pull. `scatter` is parameters × groups of shots, and tells how
    the pull scatters: scatter·scatterᵀ estimates its covariance matrix.
    """

    moments: Array
    curvature: Array  # Jᵀ·W·J, with the weights W = 1/(s·variance)
    pull: Array  # Jᵀ·W·(measured − moments)
    scatter: Array  # Jᵀ·W·`Measured.scatter`


class Search:
    """The state of a fit. `vector` holds the parameters, and `run` improves them.

    For a vector of parameters, `reading_at` gives a `Reading` that suits light of that brightness,
    and so ignores a detector's upper limit if that is hardly ever met. It writes the mean of a
    detector's reading, and of its square, as a weighted sum of values of the counts' generating
    function. `Model` computes the moments from those sums (see `model.py`). `on_step` is told χ²
    for each moment after every step.

    After `run`, `linearised` holds the normal equations at the result, and `is_settled` says
    whether the last search converged.
    """

    def __init__(
        self,
        parameters: Parameters,
        measured: Measured,
        reading_at: Callable[[Array], Reading],
        on_step: Callable[[float], object],
    ) -> None:
        self.parameters, self.measured = parameters, measured
        self._reading_at, self._on_step = reading_at, on_step
        # The search starts at the given parameters, with any varied phases nudged a little. Behind
        # a real matrix the given phases can be a saddle of χ², which the search would never leave.
        self.precision, self.vector = parameters.precision(), parameters.start()
        self.discount, self.is_settled = 1.0, False
        self._weigh()

    def run(self) -> None:
        """Search roughly once, and then again with new variances until the discount settles.

        The discount counts as settled once a search changes it by less than a chosen 10%.
        """
        self._descend(_ROUGH_TOLERANCE)
        for _ in range(_MOST_SEARCHES):
            self._weigh()
            self.discount = self._discount()
            self.is_settled = self._descend(relative_tolerance=0)
            if abs(self._discount() / self.discount - 1) < 0.1:
                break

    def simulate_scatter(self, detector: Detector) -> None:
        """Stand in for the experiment's shots by those of the present model, for the errors.

        If no simulation is quick enough, the scatter stays empty and nothing changes.
        """
        # A *set-up* is a group of sources behind an interferometer, here with these parameters.
        setups = self.parameters.setups_at(self.vector)
        self.measured = self.measured.with_simulated_scatter(setups, detector)
        if self.measured.scatter.size:
            self.linearised = self._linearised()

    def chi2(self, moments: Array) -> float:
        """Return χ² over the number of moments, for a model that has these `moments`."""
        return float(np.mean(((self.measured.moments - moments) / self.standard_errors) ** 2))

    def rise_of_cost(self, vector: Array) -> float:
        """Return by how much the cost is higher at these parameters than at the present ones."""
        with np.errstate(all="ignore"):  # a wild step gives NaN, and is rejected
            there = self._cost(vector, self._model(vector).moments(self.measured.pairs))
        return there - self._cost(self.vector, self.linearised.moments)

    def response(self) -> Array:
        """Return the matrix R by which the best parameters follow a change of the pull.

        R is (curvature + P)⁻¹. The mean change of the phases is removed from it wherever a common
        phase has no effect, since the search holds that fixed.
        """
        # `factorised` gives Cholesky's lower factor, and `without_gauges` removes that mean.
        factor = factorised(self.linearised.curvature + self.precision)
        inverse = cho_solve((factor, True), np.eye(len(factor)), overwrite_b=True)
        return self.parameters.without_gauges(inverse)

    def errors(self, response: Array) -> Array:
        """Return the standard errors of the quantities that have these rows of `response`.

        They add the prior's uncertainty to the data's. The moments are correlated, since a bright
        shot raises all of them, and only the jackknife knows that. A simulation can miss rare
        events, so its errors count only where they exceed those of independent moments.

        A row may be any linear combination of the rows of R, and stands for the same combination of
        the parameters. For a row r, the jackknife's variance is |r·scatter|², and that of
        independent moments is r·curvature·rᵀ/s. Either is multiplied by the misfit. The prior adds
        r·P·rᵀ.
        """
        moments, curvature, _, scatter = self.linearised
        # `of_data` is s times the data's variance, and the last line divides by s again.
        of_data = np.sum((response @ scatter) ** 2, axis=1) * self.discount
        if not self.measured.has_shots:
            of_data = np.maximum(of_data, np.einsum("ab,ab->a", response @ curvature, response))
        of_prior = np.einsum("ab,ab->a", response @ self.precision, response)
        return np.sqrt(of_prior + of_data * max(1, self.chi2(moments)) / self.discount)

    def _discount(self) -> float:
        """Return the factor s by which χ² is divided, before the prior is weighed against it.

        What a model lacks is not independent from pair to pair. So the part of the misfit that is
        beyond chance (`chance_limit`) counts as if each detector's moments all shared it, and is
        multiplied by their number. Otherwise the fit of the experiment Jiuzhang 2.0 would slide to
        a third of its transmission, with more squeezing, to explain 0.3% of its χ².
        """
        moments = self.linearised.moments
        misfit = max(1, self.chi2(moments))
        # This is the number of moments over that of the detectors, which have one mean each.
        sharing = len(moments) / (len(moments) - len(self.measured.pairs))
        # `chance_limit` is the χ² for each moment that a right model stays below.
        return misfit + (sharing - 1) * max(0, misfit - chance_limit(len(moments)))

    def _model(self, vector: Array) -> Model:
        """Return the model at these parameters, with the `Reading` that `_weigh` last made."""
        parameters = self.parameters
        setups, dark = parameters.setups_at(vector), parameters.dark_counts(vector)
        # The `kinds` tell the model by which parameters its derivatives are wanted.
        return Model(setups, dark, self._reading, parameters.kinds)

    def _weigh(self) -> None:
        """Take the moments' standard errors from the present model.

        Errors from the data would favour moments that came out low. One more event is added to
        each variance, so that a dark detector does not get an infinite weight.

        One event in all shots gives a single shot the variance 1/shots. The `Reading` is renewed
        here too, and then stays fixed during a search, so that the cost is a smooth function.
        """
        shots, self._reading = self.measured.shots, self._reading_at(self.vector)
        variances = self._model(self.vector).variances(self.measured.pairs)
        self.standard_errors = np.sqrt((variances + 1 / shots) / shots)

    def _cost(self, vector: Array, moments: Array) -> float:
        """Return χ²/s plus the prior's term, for parameters that give these moments."""
        change = vector - self.parameters.given
        return len(moments) * self.chi2(moments) / self.discount + change @ self.precision @ change

    def _descend(self, relative_tolerance: float) -> bool:
        """Take steps until none gains more than the tolerance, and say whether that was reached.

        A step that does not lower the cost is damped, by adding a multiple of the prior's
        curvature (Levenberg's method).

        The tolerance is `relative_tolerance` times the cost, but at least `_TOLERANCE`. The factors
        by which the damping rises and falls are chosen, and steer only the path of the search.
        """
        parameters, precision, damping = self.parameters, self.precision, 0.0
        self.linearised = self._linearised()
        for _ in range(_MOST_STEPS):
            moments, curvature, pull, _ = self.linearised
            # The prior pulls the parameters back towards their given values.
            pull = pull - precision @ (self.vector - parameters.given)
            tolerance = max(_TOLERANCE, relative_tolerance * self._cost(self.vector, moments))
            for _ in range(_MOST_TRIES):
                damped = curvature + (1 + damping) * precision
                # This solves damped·step = pull, or finds the best step that keeps the parameters
                # within their bounds and lets the interferometer amplify no light.
                step = limited_step(parameters, self.vector, damped, pull)
                of_data, of_prior = step @ curvature @ step, step @ precision @ step
                # This is the fall of the cost if the moments were linear in the parameters. A step
                # must gain a tenth of it, and one that gains half lowers the damping.
                expected = 2 * pull @ step - of_data - of_prior
                # Damping shortens a step and so its gain, which must then be ten times smaller
                # before the search counts as finished.
                if expected < tolerance / (10 if damping else 1):
                    return True
                # This is vector + step to first order. More squeezing with less transmission hardly
                # changes the moments. That valley of χ² is nearly straight in the logarithms of
                # sinh r and the transmission, so those two move by factors.
                trial = parameters.moved(self.vector, step)
                if (gain := -self.rise_of_cost(trial)) > expected / 10:
                    break
                # Along this step, the whole curvature is 1 + of_data/of_prior times the prior's.
                # The damping adds at least a quarter of that, since much less would change nothing.
                damping = max(4 * damping, (1 + of_data / of_prior) / 4)
            else:
                return False
            if gain > expected / 2:
                damping = damping / 10 if damping > 1 else 0
            self.vector = trial
            self.linearised = self._linearised()
            self._on_step(self.chi2(self.linearised.moments))
        return False

    def _linearised(self) -> Linearised:
        """Add up the normal equations over blocks of the moments, so that J is never stored.

        The columns of J are of two sorts. A source's parameter, or one that all share, moves every
        moment, so its column is *dense*. `at` holds the places of those in the vector. A detector's
        parameter moves only that detector's moments, so those columns are kept as a sparse matrix,
        which is small enough to store. Each row is multiplied by the root of its weight in W.
        """
        measured, kinds, size = self.measured, self.parameters.kinds, len(self.vector)
        scatter, places = measured.scatter, np.arange(size)
        # `OF_DETECTORS` names the kinds that have a value for each detector, and a kind's `span` is
        # its slice of the vector.
        dense = [name for name in kinds if name not in OF_DETECTORS]
        at = np.concatenate([places[:0], *(places[kinds[name].span] for name in dense)])
        # `sums` is Jᵀ·W times these columns: the dense part of J, the differences between the data
        # and the model, and the measured scatter.
        sums = np.zeros((size, len(at) + 1 + scatter.shape[1]))
        of_detectors, moments, done = [], [], 0
        # Each block has its moments' detectors, their values in the model, and their derivatives by
        # each kind of parameter.
        for detectors, values, derivatives in self._model(self.vector).linearised(measured.pairs):
            rows = slice(done, done := done + len(values))
            roots = 1 / (np.sqrt(self.discount) * self.standard_errors[rows, None])
            differences = (measured.moments[rows] - values)[:, None]
            columns = np.hstack(
                [*(derivatives[each] for each in dense), differences, scatter[rows]]
            )
            columns *= roots
            of_detectors.append(self._of_detectors(detectors, derivatives, roots))
            sums[at] += columns[:, : len(at)].T @ columns
            if of_detectors[-1].nnz:
                sums += of_detectors[-1].T @ columns
            moments.append(values)
        # The sparse part gives the curvature between the detectors' parameters. The dense columns,
        # and by symmetry the dense rows, come from `sums`.
        jacobian = sparse.vstack(of_detectors)
        curvature = (jacobian.T @ jacobian).toarray()
        curvature[:, at], curvature[at] = sums[:, : len(at)], sums[:, : len(at)].T
        return Linearised(
            np.concatenate(moments), curvature, sums[:, len(at)], sums[:, len(at) + 1 :]
        )

    def _of_detectors(
        self, detectors: Array, derivatives: Derivatives, roots: Array
    ) -> sparse.csr_array:
        """Return the sparse part of some weighted rows of J, as moments × all parameters.

        `detectors` is moments × 2, and so is the derivative by each kind of a detector's parameter.
        A mean lists its detector twice, with 0 as the second derivative. `roots` holds the root of
        each row's weight in W.
        """
        matrix = sparse.csr_array((len(detectors), len(self.vector)))
        for name in derivatives.keys() & set(OF_DETECTORS):
            kind = self.parameters.kinds[name]
            # This is the place in the vector of each detector's parameter, or −1 if it is fixed.
            # `kind.given` has a value for every detector, and `kind.places` lists those that vary.
            columns = np.full(len(kind.given), -1)
            columns[kind.places] = np.arange(kind.span.start, kind.span.stop)
            rows, sides = np.nonzero(columns[detectors] >= 0)
            own, entries = columns[detectors[rows, sides]], (derivatives[name] * roots)[rows, sides]
            if name == "transmission":  # whose derivatives are by the logarithm
                entries /= self.vector[own]
            matrix += sparse.csr_array((entries, (rows, own)), shape=matrix.shape)
        return matrix
