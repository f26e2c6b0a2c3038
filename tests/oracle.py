"""Devices with every internal mode written out, built by The Walrus and not by gpugbs."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import mpmath
import numpy as np
from scipy import linalg, special, stats
from thewalrus import symplectic

import gpugbs
from gpugbs import GaussianState


@dataclass(eq=False)
class Device:
    """Each entry of `squeezings` is a spectral mode. Only the first is displaced."""

    matrix: np.ndarray
    squeezings: list
    keywords: dict = field(default_factory=dict)
    displacement: tuple | None = None
    cutoff: int = 40

    @cached_property
    def state(self):
        shifts = [self.displacement, *[None] * len(self.squeezings)]
        return GaussianState.combined(
            GaussianState.from_interferometer(self.matrix, r, displacement=shift, **self.keywords)
            for r, shift in zip(self.squeezings, shifts, strict=False)
        )

    def _sources(self, r):
        n, light = np.sinh(r) ** 2, self.keywords.get("light", "squeezed")
        squeezed = (1 - self.keywords.get("thermalisation", 0)) * np.sinh(r) * np.cosh(r)
        pairing = {"squeezed": squeezed, "squashed": n * np.sign(r), "thermal": 0 * n}[light]
        if not self.keywords.get("two_mode"):
            return np.diag(np.concatenate([1 + 2 * n - 2 * pairing, 1 + 2 * n + 2 * pairing]))
        own, links = (
            np.kron(np.diag(1 + 2 * n), np.eye(2)),
            np.kron(np.diag(2 * pairing), 1 - np.eye(2)),
        )
        return linalg.block_diag(own + links, own - links)

    @cached_property
    def gaussian(self):
        """The mean and covariance of internal mode after internal mode, each with every output."""
        inputs, common = self.matrix.shape[1], self.keywords.get("indistinguishability", 1) ** 0.5
        layers = [common**0.5 * self.matrix]
        if common < 1:
            layers += [(1 - common) ** 0.5 * self.matrix * own for own in np.eye(inputs)]
        blocks = []
        for r in self.squeezings:
            sources = self._sources(np.array(r, dtype=float))
            cov = symplectic.passive_transformation(
                np.zeros(2 * inputs), sources, np.vstack(layers)
            )[1]
            blocks.append(symplectic.xxpp_to_xpxp(cov))
        cov = linalg.block_diag(*blocks)
        mean = np.zeros(len(cov))
        if self.displacement is not None:
            mean[: 2 * len(self.matrix)] = 2 * np.array(self.displacement, dtype=complex).view(
                float
            )
        return mean, cov

    def _by_quadrature(self, values):
        return np.tile(
            np.repeat(values, 2, axis=-1), len(self.gaussian[0]) // 2 // len(self.matrix)
        )

    @cached_property
    def counts(self):
        """The table of all counts below the cut-off, by a Fourier transform of ⟨∏ zⁿ⟩."""
        (mean, cov), shape = self.gaussian, (self.cutoff,) * len(self.matrix)
        z = np.exp(2j * np.pi * np.indices(shape).reshape(len(shape), -1).T / self.cutoff)
        losses, excess = self._by_quadrature(1 - z), (cov - np.eye(len(cov))) / 2
        widened = np.eye(len(cov)) + excess * losses[:, None]
        pulls = np.linalg.solve(widened, np.tile(mean, (len(z), 1))[..., None])[..., 0]
        logs = -(losses * pulls) @ mean / 4 - np.log(np.linalg.eigvals(widened)).sum(axis=1) / 2
        return np.fft.fftn(np.exp(logs).reshape(shape)).real / len(z)

    def law(self, detector, photons=lambda counts: counts[0] >= 0):
        """The table of the readings, of those shots whose counts meet `photons`."""
        table = self.counts * photons(np.indices(self.counts.shape))
        for axis, dark in enumerate(np.broadcast_to(detector.dark_counts, table.ndim)):
            response = _response(self.cutoff, detector.pixels, detector.max_count, dark)
            table = np.moveaxis(np.tensordot(response, table, (1, axis)), 0, axis)
        return table

    def precise(self, readings, detector):
        """The probability of pixels' readings, in 120 digits."""
        with mpmath.workdps(120):
            (mean, cov), pixels, total = self.gaussian, detector.pixels, 0
            mean, excess = mpmath.matrix(mean), (mpmath.matrix(cov) - mpmath.eye(len(cov))) / 2
            for free in np.ndindex(*np.add(readings, 1)):
                losses = [1 - mpmath.mpf(int(j)) / pixels for j in free]
                gains = mpmath.diag(self._by_quadrature(np.array(losses)).tolist())
                widened = mpmath.eye(len(cov)) + excess * gains
                term = mpmath.exp(-(mean.T * gains * mpmath.lu_solve(widened, mean))[0] / 4)
                term *= mpmath.exp(-detector.dark_counts * sum(losses)) / mpmath.sqrt(
                    mpmath.det(widened)
                )
                for c, j in zip(readings, free, strict=True):
                    term *= math.comb(pixels, c) * math.comb(c, j) * (-1) ** int(c - j)
                total += term
            return float(total)


def _response(cutoff, pixels, most, dark):
    """P(reading | photons)"""
    counts = np.arange(cutoff + 20)
    response = stats.poisson.pmf(counts[:, None] - np.arange(cutoff), dark)
    if pixels is not None:
        ways = [
            [
                math.perm(pixels, hit) * special.stirling2(n, hit, exact=True) / pixels**n
                for n in counts.tolist()
            ]
            for hit in range(min(pixels + 1, len(counts)))
        ]
        response = np.array(ways) @ response
    return (
        response
        if most is None or most >= len(response)
        else np.vstack([response[:most], response[most:].sum(axis=0)])
    )


_OPTICS = 0.9 * gpugbs.haar_unitary(3, seed=4)[:2, :2]
_WIDE = 0.9 * gpugbs.haar_unitary(4, seed=5)[:2]
_THREE = 0.9 * gpugbs.haar_unitary(3, seed=6)[:, :2]
DEVICES = {
    "squeezed": Device(_OPTICS, [[0.7, -0.5]], displacement=(0.3, 0.2j)),
    "two-mode": Device(_WIDE, [[0.6, 0.5]], {"two_mode": True}),
    "squashed": Device(_OPTICS, [[0.8, -0.6]], {"light": "squashed"}),
    "squashed two-mode": Device(_WIDE, [[0.6, 0.5]], {"light": "squashed", "two_mode": True}),
    "thermal": Device(_OPTICS, [[0.8, 0.6]], {"light": "thermal"}),
    "thermalised": Device(gpugbs.haar_unitary(2, seed=1), [[0.7, 0.5]], {"thermalisation": 0.2}),
    "partly alike": Device(_OPTICS, [[0.7, 0.6]], {"indistinguishability": 0.7}, (0.3, 0.2j)),
    "partly alike twins": Device(_OPTICS, [[0.7]], {"indistinguishability": 0.6, "two_mode": True}),
    "distinguishable": Device(
        gpugbs.haar_unitary(2, seed=1), [[0.6, 0.5]], {"indistinguishability": 0}
    ),
    "spectral": Device(_OPTICS, [[0.7, 0.6], [0.4, -0.3]], displacement=(0.2, 0)),
}
THREE_DETECTORS = Device(_THREE, [[0.45, 0.4]], {"indistinguishability": 0.8}, (0.3, 0, 0.2j), 16)
DETECTORS = {
    "pnr": gpugbs.Detector(),
    "threshold": gpugbs.Detector(pixels=1),
    "dark threshold": gpugbs.Detector(max_count=1, dark_counts=0.1),
    "dark": gpugbs.Detector(dark_counts=0.2),
    "pixels": gpugbs.Detector(pixels=4),
    "clipped": gpugbs.Detector(max_count=2),
    "everything": gpugbs.Detector(pixels=5, max_count=3, dark_counts=0.15),
}
