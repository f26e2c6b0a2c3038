"""Fit Jiuzhang 2.0 to its published moments, draw the result, and sample the fitted model.

Run it as `python examples/fit_jiuzhang.py FOLDER`. The folder holds the experiment's files at
1.65 W, which docs/performance.md describes under "The data": matrix_re.csv, matrix_im.csv,
squeezing.csv, expk.mat, expk1.mat and expk2m.mat. It writes fit.png, fitted.npz and clicks.npy into
the current folder, and needs the extra `plot`.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.io

import gpugbs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with the published files")
folder = parser.parse_args().folder

# The matrix is saved as inputs × outputs, and the sources are two-mode squeezers.
real, imag, squeezing = (
    np.loadtxt(folder / f"{name}.csv", delimiter=",")
    for name in ("matrix_re", "matrix_im", "squeezing")
)
model = gpugbs.GaussianState.from_interferometer((real + 1j * imag).T, squeezing, two_mode=True)

means, totals, pairs = (
    scipy.io.loadmat(folder / f"{name}.mat") for name in ("expk", "expk1", "expk2m")
)
measured = gpugbs.Statistics(
    means["Count"], means=means["Nc"], products=pairs["K2p"], totals=totals["Cp1"]
)

found = gpugbs.fit(model, measured, detector="threshold")
print(found)
found.plot("fit.png")
found.state.save("fitted.npz")

# No exact method reaches so many clicks, so these samples are approximate.
clicks = gpugbs.sample(
    found.state, 20_000, detector=found.detector, method="cavity", precision="single", seed=1
)
np.save("clicks.npy", clicks)
error, _ = gpugbs.cavity_error(found.state, detector=found.detector)
print(f"The samples' estimated variation distance from exact ones is {error:.2g}.")
print(
    f"A shot has {measured.means.sum():.2f} clicks in the experiment, "
    f"{model.click_probabilities().sum():.2f} in the given model, "
    f"and {clicks.sum(axis=1).mean():.2f} in the samples of the fitted one."
)
