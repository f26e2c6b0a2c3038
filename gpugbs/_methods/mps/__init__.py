"""The approximate method `mps`, which samples from a truncated matrix product state.

A Gaussian state is a pure Gaussian state, its *pure part*, with a random displacement. A
displacement acts on each mode alone, so only the pure part is entangled, and after loss that holds
few of the photons. Each shot draws a displacement, and applies it to each mode as that is measured.
The modes are put in a row, and a *cut* divides them into a left and a right side. The entanglement
across a cut is carried by thermal *bond modes*, whose Fock states are the cut's Schmidt states. A
state's *weight* is its squared Schmidt coefficient, and the *bond* size says how many of the
heaviest are kept. Each mode then has a *site*, with a tensor T[α; i, β]. Its row α is a Schmidt
state on the left, and its column joins a *level* i, which is the mode's count before the
displacement, with a Schmidt state β on the right.

`cuts.py` finds the bond modes, `schmidt.py` their heaviest states, and `sites.py` the columns that
have enough weight to be kept. `method.py` draws the shots. See docs/mps.md, and Oh et al.,
arXiv:2306.03709.

The tensors are not stored, but made anew for each batch of shots, which saves holding those of all
modes at once. Each thread makes its own if `memory=` allows, and each process of a run that is
spread over a cluster does its own set-up.
"""
