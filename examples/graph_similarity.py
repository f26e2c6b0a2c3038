"""Tell graphs apart by features that do not depend on the order of their nodes.

A graph's features are the probabilities of events. Here an event is that k photons are counted,
with at most two in any mode. For a large graph, count the events among samples instead.
"""

import numpy as np

import gpugbs


def features(adjacency):
    """Return the probabilities of the events with 2, 4 and 6 photons."""
    state = gpugbs.GaussianState.from_graph(adjacency, mean_photons=5)
    patterns = np.array(list(np.ndindex(*[3] * len(adjacency))))
    probabilities = gpugbs.probability(state, patterns)
    return np.array([probabilities[patterns.sum(axis=1) == k].sum() for k in (2, 4, 6)])


ring = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0)
prism = np.kron(np.eye(2), 1 - np.eye(3)) + np.roll(np.eye(6), 3, axis=0)
order = [3, 0, 4, 1, 5, 2]

for name, other in [("renumbered ring", ring[order][:, order]), ("prism", prism)]:
    distance = np.linalg.norm(features(ring) - features(other))
    print(f"The distance from the ring to the {name} is {distance:.4f}.")
