"""One pattern of counts by itself, for the algorithms that need no batch of sweeps.

They serve a pattern that is crowded into few modes, or whose matrix has many zeros or a low rank,
when the general algorithm is slower or loses its digits. Each has a `work`, and an `evaluate` that
returns the logarithms of p(s)/p(0) and of its error. That ratio is the probability of the counts s
over that of the vacuum.

Work is an estimate of time in complex multiply-adds. `readings.py` chooses among the algorithms,
and `_matrices/repeated.py` describes a graph whose vertices have copies.

p(s)/p(0) is |lHaf|²/∏sᵢ! for a pure state and lHaf/∏sᵢ! for a mixed one, where lHaf is the graph's
loop hafnian. A *sweep* is the general algorithm for hafnians (docs/sweep.md). The other algorithms
are in `contour.py` and `_matrices/low_rank.py`.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks.digits import ACCURACY
from gpugbs._core.types import Array
from gpugbs._matrices.dispatch import graph_hafnian, work_by_zeros
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.sweeps import Machine
from gpugbs._states.moments import Moments


class Pattern(NamedTuple):
    """The occupied modes of a pattern. The graph of a mixed state has each of them twice.

    `counts` has the photons in each of the k occupied modes, and `graph` gives a mode's vertex that
    many copies. The edges are B for a pure state, and [[B, C], [C̄, B̄]] for a mixed one. The loops
    are γ, followed by γ̄ if it is mixed. The symmetric B pairs photons, the Hermitian C makes the
    state mixed, and γ displaces it (`_states/bargmann.py`). The graph's own `counts` are the copies
    of each vertex.
    """

    graph: Repeated
    counts: Array
    memory: int | None  # the user's bound, in bytes

    @property
    def power(self) -> int:
        """The power of the hafnian in the probability, which is 2 for a pure state and else 1."""
        return 2 if len(self.graph.counts) == len(self.counts) else 1

    def form(self) -> Moments:
        """Return the occupied modes' A and b, held in a `Moments` as `tilts.py` describes.

        The real matrix A and vector b have a row for each quadrature. They give the generating
        function Σ p(s)·∏zᵢ^sᵢ/p(0) = exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A), where the diagonal Z has
        each zᵢ twice. A and b follow from C̄, B and γ as a state's covariance above the vacuum's
        and half its mean follow from ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩. So a `Moments` can hold them, though they
        are not the state's moments.
        """
        edges, k = self.graph.edges, len(self.counts)
        # As in `Bargmann.as_moments`, the three fields are C̄, B and γ. A pure state has C = 0.
        normal = np.zeros_like(edges) if self.power == 2 else edges[k:, :k]
        return Moments(normal, edges[:k, :k], self.graph.loops[:k])

    def has_terms(self) -> bool:
        """Return False if the graph's zeros surely leave its loop hafnian without a term.

        A connected part without loops needs an even number of vertices. And every vertex needs a
        partner, which is a problem of flow.

        A term is a matching, which pairs off the copies along edges, or lets them take their loops.
        True does not promise that there is one.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_flow

        # `parts` are the connected parts, and a part's `size` counts its vertices with all their
        # copies.
        if any(part.size % 2 and not part.has_loops for part in self.graph.parts()):
            return False
        counts, has_loop, k = self.graph.counts, self.graph.loops != 0, len(self.graph.counts)
        is_linked = self.graph.edges != 0
        # A vertex can serve itself by its loop, or by the edge between two of its own copies. If
        # all can, the flow below is trivially full.
        np.fill_diagonal(is_linked, has_loop | (is_linked.diagonal() & (counts > 1)))
        if is_linked.diagonal().all():
            return True
        # Each vertex sends one unit for each of its copies along its edges, and must receive as
        # many. Any matching gives such a flow, so without a full flow there is no matching.
        # The nodes are the k senders, the k receivers, the source 2k and the sink 2k + 1.
        capacities = np.zeros((2 * k + 2, 2 * k + 2), dtype=np.int32)  # with a source and a sink
        capacities[:k, k:-2] = is_linked * counts
        capacities[-2, :k] = capacities[k:-2, -1] = counts
        return bool(
            maximum_flow(csr_array(capacities), 2 * k, 2 * k + 1).flow_value == counts.sum()
        )


class AsHafnian:
    """The pattern's hafnian as `hafnian` would take it, which may use zeros or exact arithmetic.

    A pure state's B = U·diag(tanh r)·Uᵀ has the zeros that a shallow circuit U leaves. A mixed
    state's B and C come from the inverse of a matrix, which as a rule fills those zeros in.
    """

    def __init__(self, pattern: Pattern) -> None:
        # A `Machine` names the device and the bound on its memory.
        self._pattern, self._machine = pattern, Machine("cpu", pattern.memory)

    @cached_property
    def work(self) -> float:
        """The least work among the algorithms that use the graph's zero entries.

        It may be infinite if there are few zeros. The caller can still try `evaluate` as a last
        resort, since that has other algorithms too.
        """
        return work_by_zeros(self._pattern.graph, self._machine)

    def evaluate(self) -> tuple[float, float]:
        """Return the logarithms of p(s)/p(0) and of its error, or refuse."""
        graph = self._pattern.graph
        # `log_size` is log|lHaf|, which `log_weight` turns into log(|lHaf|^power/∏sᵢ!).
        log = graph.log_weight(graph_hafnian(graph, self._machine).log_size, self._pattern.power)
        # `graph_hafnian` gives no error of its own, but checks its value to the share ACCURACY.
        # Squaring doubles that share.
        return log, log + math.log(self._pattern.power * ACCURACY)
