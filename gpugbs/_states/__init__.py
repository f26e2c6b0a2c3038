"""Gaussian states, in the several forms that sampling and probabilities need.

Start at `state.py`, whose `State` computes each form on demand. `moments.py` defines the excess X
and the centre d, `bargmann.py` the matrices B and C and the loops γ, `mixture.py` the input modes,
and `routing.py` the internal modes. To *tilt* a state by t is to reweight each pattern of n photons
by tⁿ, which gives another Gaussian state. *Work* is an estimate of time, in the unit of
`_backends/tasks/task.py`.
"""
