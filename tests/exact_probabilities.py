"""Probabilities of Gaussian light in many digits, from mpmath alone.

Everything follows from the generating function F(z) = ⟨∏ zᵢ^nᵢ⟩, which is a determinant of the
covariance matrix. The inputs are taken as exact, and nothing here shares a step with the package.
"""

import functools
import itertools
import math
from typing import NamedTuple

import mpmath
import numpy as np
from mpmath import mp

DIGITS = 250
in_many_digits = mpmath.workdps(DIGITS)


class Light(NamedTuple):
    """⟨a†a⟩, ⟨aa⟩ and ⟨a⟩ of the internal modes, and the chances that each reaches a detector."""

    normal: np.ndarray
    anomalous: np.ndarray
    amplitude: np.ndarray
    routes: np.ndarray


def exact(values):
    return np.frompyfunc(lambda value: mp.mpc(value), 1, 1)(np.asarray(values, dtype=complex))


def _each(function, values):
    return np.frompyfunc(function, 1, 1)(values)


def _conj(values):
    return _each(mp.conj, values)


def _isometry(matrix):
    """Make the columns exactly orthonormal, as the package takes them to be."""
    columns = []
    for column in exact(matrix).T:
        for other in columns:
            column = column - other * (_conj(other) @ column)
        columns.append(column / mp.sqrt((_conj(column) @ column).real))
    return np.array(columns).T


@in_many_digits
def of_interferometer(
    matrix,
    squeezing,
    transmission=1.0,
    displacement=0.0,
    thermalisation=0.0,
    indistinguishability=1.0,
    two_mode=False,
):
    """The light of `from_interferometer`, for a matrix with orthonormal columns."""
    m, k = np.shape(matrix)
    transfer = _each(mp.sqrt, exact(np.broadcast_to(transmission, m)))[:, None] * _isometry(matrix)
    r = exact(np.repeat(squeezing, 2) if two_mode else np.broadcast_to(squeezing, k))
    n = np.diag(_each(lambda each: mp.sinh(abs(each)) ** 2, r))
    pairs = _each(lambda each: -mp.sign(each) * mp.sinh(2 * abs(each)) / 2, r)
    pairs = np.diag(pairs * (1 - mp.mpf(thermalisation)))
    if two_mode:
        pairs = -pairs[np.arange(k) ^ 1]
    amplitude, routes = exact(np.broadcast_to(displacement, m)), exact(np.eye(m))
    if indistinguishability < 1:
        common, shares = mp.sqrt(indistinguishability), _each(abs, transfer) ** 2
        own = np.diag(_each(mp.sqrt, (1 - common) * shares.sum(axis=0)))
        transfer = np.vstack([mp.sqrt(common) * transfer, own])
        routes = np.hstack([routes, shares / shares.sum(axis=0)])
        amplitude = np.append(amplitude, exact(np.zeros(k)))
    normal, anomalous = _conj(transfer) @ n @ transfer.T, transfer @ pairs @ transfer.T
    return Light(normal, anomalous, amplitude, routes)


@in_many_digits
def of_graph(adjacency, scale, transmission=1.0):
    m, edges = len(adjacency), exact(adjacency) * mp.mpf(scale)
    gaps = mp.eye(m) - mp.matrix((edges @ _conj(edges)).tolist())
    pairs = np.array((gaps**-1).tolist()) @ edges
    roots = _each(mp.sqrt, exact(np.broadcast_to(transmission, m)))
    both = np.outer(roots, roots)
    return Light(both * (_conj(edges) @ pairs), both * pairs, exact(np.zeros(m)), exact(np.eye(m)))


def _generating(light, z, dark):
    """F(z), by eliminating one variable after another from I + moments·(1 − z)."""
    n, m, alpha, routes = light
    roots = np.tile(_each(mp.sqrt, (1 - np.array(z)) @ routes), 2)
    moments = np.block([[n.T, m], [_conj(m), n]]) * np.outer(roots, roots)
    centre = np.append(alpha, _conj(alpha)) * roots
    rest = np.block(
        [[moments + np.eye(len(roots), dtype=int), centre[:, None]], [_conj(centre), 0]]
    )
    determinant = 1
    while len(rest) > 1:
        determinant *= rest[0, 0]
        rest = rest[1:, 1:] - np.outer(rest[1:, 0] / rest[0, 0], rest[0, 1:])
    return mp.exp(rest[0, 0].real / 2 + np.dot(dark, np.array(z) - 1)) / mp.sqrt(determinant.real)


def _weights(reading, pixels, most, decades):
    """The points z and their weights, whose sum over F is the chance of one detector's reading."""
    if reading == most and most != pixels:
        lower = (_weights(each, pixels, most, decades) for each in range(reading))
        return [(mp.mpf(1), 1), *((z, -weight) for z, weight in itertools.chain(*lower))]
    if pixels is None:
        step = mp.mpf(10) ** -decades
        ways = step**-reading / mp.factorial(reading)
    else:
        step, ways = 1 / mp.mpf(pixels), mp.binomial(pixels, reading)
    return [
        (j * step, ways * (-1) ** (reading - j) * mp.binomial(reading, j))
        for j in range(reading + 1)
    ]


def chances(light, patterns, pixels=None, max_count=None, dark_counts=0.0, decades=70):
    """Each pattern's probability, as a number of mpmath.

    A derivative is a difference over a step of 10^−decades. So where the probability of some counts
    is zero, the result is that step times the probability of one photon more.
    """
    patterns = np.asarray(patterns)
    digits = DIGITS + decades * int(patterns.sum(axis=1).max()) * (pixels is None)
    dark, found = np.broadcast_to(dark_counts, patterns.shape[1]).astype(object), []
    generating = functools.cache(lambda z: _generating(light, z, dark))
    with mpmath.workdps(digits):
        for pattern in patterns.tolist():
            nodes = (_weights(each, pixels, max_count, decades) for each in pattern)
            terms = [
                mp.fprod(weight for _, weight in term) * generating(tuple(z for z, _ in term))
                for term in itertools.product(*nodes)
            ]
            total = mp.fsum(terms)
            found.append(
                total if total > max(map(abs, terms)) * mp.mpf(10) ** (20 - digits) else mp.mpf(0)
            )
    return np.array(found)


def log_chances(*arguments, **options):
    return np.array([float(mp.log(each)) for each in chances(*arguments, **options)])


@in_many_digits
def means(patterns, weights):
    return weights @ patterns


@in_many_digits
def covariance(patterns, weights):
    centred = patterns - means(patterns, weights)
    return (centred.T * weights) @ centred


@in_many_digits
def count_moments(light):
    """The means and the covariance of the photon counts, from differences of log F at z = 1."""
    step, units = mp.mpf(10) ** -30, np.eye(len(light.routes), dtype=int)

    def log_at(places):
        return mp.log(_generating(light, 1 - step * places, 0 * places))

    single = np.array([log_at(each) for each in units])
    both = np.array([[log_at(one + other) for other in units] for one in units])
    return -single / step, (both - np.add.outer(single, single)) / step**2 - np.diag(single) / step


def log_total_chances(light, most, decades=70):
    """The same for the totals 0 … most, for which one detector counts all photons."""
    joined = light._replace(routes=light.routes.sum(axis=0)[None])
    return log_chances(joined, np.arange(most + 1)[:, None], decades=decades)


@in_many_digits
def counts_of_one_mode(r, alpha, eta, cutoff):
    """P(0) … P(cutoff − 1) of a squeezed mode with a real displacement, behind a transmission."""
    eta, b = mp.mpf(eta), -mp.tanh(r)
    before = mp.mpf(alpha) / mp.sqrt(eta)
    amplitudes = [0, mp.sqrt(mp.exp(-(before**2) * (1 - b)) / mp.cosh(r))]
    for n in range(2 * cutoff + 100):
        following = before * (1 - b) * amplitudes[-1] + mp.sqrt(n) * b * amplitudes[-2]
        amplitudes.append(following / mp.sqrt(n + 1))
    pure = [each**2 for each in amplitudes[1:]]
    lost = [(1 - eta) ** k for k in range(len(pure))]
    return np.array(
        [
            float(
                eta**n
                * mp.fsum(math.comb(k, n) * lost[k - n] * pure[k] for k in range(n, len(pure)))
            )
            for n in range(cutoff)
        ]
    )
