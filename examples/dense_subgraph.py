"""Find a clique that is hidden in a random graph.

A graph defines a Gaussian state with one mode for each node. The nodes that click in a shot form a
subgraph, and dense subgraphs are favoured, even if some light is lost.
"""

import numpy as np

import gpugbs

edges = np.triu(np.random.default_rng(1).random((20, 20)) < 0.2, 1)
edges[:6, :6] |= np.triu(np.ones((6, 6), dtype=bool), 1)  # plant a clique on the nodes 0 to 5
graph = edges | edges.T

state = gpugbs.GaussianState.from_graph(graph, mean_clicks=6, transmission=0.8)
shots = gpugbs.sample(state, 1000, detector="threshold", min_clicks=6, max_clicks=8, seed=1)

nodes = shots.sum(axis=1)
density = np.sum(shots @ graph * shots, axis=1) / (nodes * (nodes - 1))
best = np.flatnonzero(shots[density.argmax()]).tolist()
print(f"The densest subgraph has the nodes {best}, and {density.max():.0%} of its possible edges.")
