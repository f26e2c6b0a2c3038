"""Some programs list the first arms of all two-mode sources, and then the second arms."""

import numpy as np
import pytest

from gpugbs import GaussianState


@pytest.mark.parametrize("sign", [1, -1])
def test_equal_halves_are_refused_with_their_cause(sign):
    half = np.array([0.3, 0.5, 0.7])
    with pytest.raises(ValueError, match=r"halves are equal.*give one half.* i and i \+ 3"):
        GaussianState.from_interferometer(np.eye(6), [*half, *sign * half], two_mode=True)
    state = GaussianState.from_interferometer(np.eye(6), half, two_mode=True)
    assert np.allclose(state.mean_counts(), np.sinh(half).repeat(2) ** 2)
