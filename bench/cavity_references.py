"""Conditionals of the cavity method's paths that share no approximation with its audit.

Both find p(δ), the loop hafnian of all photons before mode k with the loops g + (w₀ + δ)·B_k.
The tests use the first too.
"""

import numba
import numpy as np
from scipy import special

import gpugbs
from gpugbs._backends.tasks.cavity import CavityState
from gpugbs._methods.cavity.audit import ShotPath, SolvedSteps, count_chances

_DEGREE = 7  # of the Monte Carlo polynomial. At the size of Jiuzhang 2.0, δ⁸ is lost in its noise.


def exact_chances(state: CavityState, path: ShotPath, k: int, cutoff: int = 60) -> np.ndarray:
    """The probabilities of the counts in mode k, from loop hafnians at points of a circle."""
    pairing, photons = state.pairing + np.diag(state.diagonal), np.arange(k).repeat(path.counts[:k])
    g = path.g[:k] - np.triu(pairing, 1)[:k, : k + 1] @ path.z[: k + 1]
    own, points = np.arange(len(photons)), len(photons) + 1
    circle = 2 * np.exp(2j * np.pi * np.arange(points) / points)
    matrices = np.tile(pairing[np.ix_(photons, photons)], (len(circle), 1, 1))
    matrices[:, own, own] = g[photons] + np.outer(circle, pairing[k, photons])
    values = gpugbs.hafnian((matrices + matrices.swapaxes(1, 2)) / 2, loop=True, device="cpu")
    p, n = np.fft.fft(values) / 2.0 ** np.arange(len(circle)), np.arange(cutoff)
    squeezed = (n % 2 == 0) * (pairing[k, k] / 2) ** (n // 2) / special.factorial(n // 2)
    series = np.convolve(np.convolve(p, squeezed), path.g[k] ** n / special.factorial(n))
    weights = special.factorial(n) * np.abs(series[:cutoff]) ** 2
    return weights / weights.sum()


def whitened_normals(draws: int, size: int, seed: int) -> np.ndarray:
    """Their first three moments are exact, which removes most of an integral's noise."""
    normals = np.random.default_rng(seed).standard_normal((draws // 2, size))
    normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
    return np.vstack([normals, -normals])


@numba.njit(nogil=True, fastmath=True)
def _mean_polynomial(loops, links, photons, weights):
    total, p = np.zeros((2, _DEGREE + 1), dtype=np.complex128)
    for draw in range(len(loops)):
        p[:], p[0] = 0, weights[draw]
        for mode in range(len(links)):
            for _ in range(photons[mode]):
                for power in range(_DEGREE, 0, -1):
                    p[power] = p[power] * loops[draw, mode] + p[power - 1] * links[mode]
                p[0] *= loops[draw, mode]
        total += p
    return total


def monte_carlo_chances(solved: SolvedSteps, row: int, normals: np.ndarray) -> np.ndarray:
    """The same for one of the solved steps, by lHaf = E ∏(gᵢ + xᵢ) with x = U·√λ·ξ for normal ξ.

    The integral over ξ is moved towards the mean field, which lowers its noise. Any shift
    leaves its value as it is.
    """
    state, k, lit = solved.state, solved.steps[row], solved.photons[row] > 0
    roots = state.law.unitary[solved.modes[lit]] * np.sqrt(state.law.values)
    spreads = np.abs(solved.chi[row, lit]) * (np.abs(roots) ** 2).sum(axis=1)
    shift = (solved.mu[row, lit] / np.sqrt(np.maximum(1, 3 * spreads))) @ roots
    kicks = (normals @ np.ascontiguousarray(roots.T).view(float)).view(complex)
    loops = kicks + (solved.loops[row, lit] + roots @ shift)
    weights = np.exp(-(normals @ shift.real) - 1j * (normals @ shift.imag))
    p = _mean_polynomial(loops, solved.links[row, lit], solved.photons[row, lit], weights)
    gaussian = state.diagonal[k], solved.own_loops[row], solved.centres[row], _DEGREE
    return count_chances(np.array([[*gaussian, *p / p[0]]]))
