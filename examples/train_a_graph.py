"""Learn the weights of a graph from samples of its state, by maximum likelihood.

The samples come from a ring of five nodes, behind some loss. The model starts as a complete graph
with equal weights, and torch follows the gradient of the samples' log probability.
"""

import numpy as np
import torch

import gpugbs
from gpugbs import autodiff

NODES, TRANSMISSION = 5, 0.8
ring = np.roll(np.diag([0.1, 0.15, 0.2, 0.25, 0.3]), 1, axis=1)
truth = ring + ring.T
state = gpugbs.GaussianState.from_graph(truth, scale=1, transmission=TRANSMISSION)
samples = gpugbs.sample(state, 20_000, seed=1)


def covariance(weights):
    """Return the covariance matrix of a real graph's state, in the order x₀ … x₄, p₀ … p₄."""
    identity = torch.eye(NODES, dtype=weights.dtype)
    of_x = torch.linalg.solve(identity - weights, identity + weights)
    pure = torch.block_diag(of_x, torch.linalg.inv(of_x))
    return TRANSMISSION * pure + (1 - TRANSMISSION) * torch.eye(2 * NODES)


# Equal samples are counted once. Each weight is the square of a parameter, since counts cannot tell
# most signs.
patterns, times = np.unique(samples, axis=0, return_counts=True)
shares = torch.tensor(times / len(samples))
roots = torch.full((NODES, NODES), 0.3, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([roots], lr=0.02)
for _ in range(100):
    weights = roots.triu(1) ** 2 + roots.triu(1).T ** 2
    loss = -shares @ autodiff.probability(covariance(weights), None, patterns, log=True)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

learnt = weights.detach().numpy()
print(f"The learnt weights are\n{learnt.round(2)}")
print(f"Its edges are {np.argwhere(np.triu(learnt) > 0.05).tolist()}.")
print(f"No weight is off by more than {abs(learnt - truth).max():.3f}.")
