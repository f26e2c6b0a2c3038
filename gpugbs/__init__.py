"""An exact, fast sampler for Gaussian boson sampling."""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported when it is first used, so that
# `gpugbs --help` loads neither numba nor CuPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
