"""Design a source of cat states, and plot the Wigner function of the state that it heralds.

Two squeezed beams meet at a splitter, and a detector counts five photons in one output. The other
output then holds nearly an odd cat, |α⟩ − |−α⟩. torch tunes the two squeezers and the splitter for
a high fidelity at a useful rate, in spite of some loss. This needs torch, QuTiP and matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
import torch

from gpugbs import autodiff

ALPHA, COUNT, CUTOFF, TRANSMISSION = 2, 5, 30, 0.99
cat = (qutip.coherent(CUTOFF, ALPHA) - qutip.coherent(CUTOFF, -ALPHA)).unit()
target = torch.tensor(cat.full()[:, 0])


def covariance(squeezing, angle):
    """Return the covariance matrix of the two outputs, in the order x₀, x₁, p₀, p₁."""
    cos, sin = torch.cos(angle), torch.sin(angle)
    splitter = torch.stack([cos, -sin, sin, cos]).reshape(2, 2)
    optics = torch.block_diag(splitter * torch.exp(-squeezing), splitter * torch.exp(squeezing))
    return TRANSMISSION * optics @ optics.T + (1 - TRANSMISSION) * torch.eye(4)


squeezing = torch.tensor([-0.5, 0.05], dtype=torch.float64, requires_grad=True)
angle = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.Adam([squeezing, angle], lr=0.02)
for _ in range(150):
    cov = covariance(squeezing, angle)
    rho = autodiff.density_matrix(cov, None, CUTOFF, herald={1: COUNT})
    fidelity = (target.conj() @ rho @ target).real
    rate = autodiff.probability(cov[1::2, 1::2], None, [COUNT])  # of the herald's mode alone
    optimiser.zero_grad()
    (-fidelity - 0.005 * torch.log(rate)).backward()
    optimiser.step()

result = f"fidelity {fidelity.item():.2f}, heralded in {rate.item():.1%} of the shots"
print(f"The squeezing is {squeezing.detach().numpy().round(2)}, and the angle {angle.item():.2f}.")
print(f"The cat has the {result}.")

x = np.linspace(-5, 5, 201)
wigner = qutip.wigner(qutip.Qobj(rho.detach().numpy()), x, x)
print(f"Its Wigner function falls to {wigner.min():.2f}, where the limit is −1/π.")
figure, axes = plt.subplots(figsize=(6, 4.8), layout="constrained")
image = axes.pcolormesh(x, x, wigner, cmap="RdBu_r", vmin=-1 / np.pi, vmax=1 / np.pi)
axes.set(xlabel="x", ylabel="p", aspect="equal", title=f"An odd cat with α = {ALPHA}\n{result}")
figure.colorbar(image, label="Wigner function (ħ = 1)")
figure.savefig("heralded_cat.png")
