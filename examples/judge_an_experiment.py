"""Judge a file of measured clicks against the model of an experiment, and against classical light.

Run it as `python examples/judge_an_experiment.py [CLICKS.npy]`, after putting your own optics into
`model`. Without a file it judges simulated shots, of an experiment that loses more light than its
model says. It writes two figures into the current folder, and needs the extra `plot`.
"""

import sys

import numpy as np

import gpugbs


def model(transmission):
    """Return the state of six squeezers behind an interferometer with twelve outputs."""
    optics = gpugbs.haar_unitary(12, seed=1)[:, :6]
    return gpugbs.GaussianState.from_interferometer(optics, 1.0, transmission=transmission)


state = model(transmission=0.6)
if len(sys.argv) > 1:
    clicks = np.load(sys.argv[1], mmap_mode="r")
else:
    clicks = gpugbs.sample(model(transmission=0.55), 20_000, detector="threshold", seed=1)

report = gpugbs.validate(state, clicks, detector="threshold")
print(report)
report.plot("fit.png")

comparison = gpugbs.compare(state, clicks, ["squashed", "thermal"], detector="threshold")
print(comparison)
comparison.plot("rivals.png")
