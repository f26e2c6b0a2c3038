"""Sample the vibronic spectrum of a molecule at zero temperature (Huh et al., arXiv:1412.8427).

The molecule's modes have the frequencies ω before a transition and ω′ after it. Their coordinates
change by the Duschinsky rotation U and by a shift δ, which is in units of the final modes'
zero-point length √(ħ/ω′). The singular values of √ω′·U/√ω give the squeezing. The numbers here are
made up.
"""

import numpy as np

import gpugbs

before, after = np.array([1600.0, 1100.0]), np.array([1450.0, 900.0])  # in 1/cm
duschinsky, shift = np.array([[0.96, 0.28], [-0.28, 0.96]]), np.array([1.2, 0.5])

# A singular value s stretches the coordinate x by s. A positive r squeezes x, so r = −log s.
turn, stretches, _ = np.linalg.svd(np.sqrt(after)[:, None] * duschinsky / np.sqrt(before))
molecule = gpugbs.GaussianState.from_interferometer(
    turn, -np.log(stretches), displacement=shift / np.sqrt(2)
)

energies = gpugbs.sample(molecule, 20_000, seed=1) @ after
lines, counts = np.unique(energies, return_counts=True)
print("The strongest lines come first.")
for line in np.argsort(-counts)[:5]:
    print(f"{lines[line]:6.0f} 1/cm  {counts[line] / len(energies):.3f}")
