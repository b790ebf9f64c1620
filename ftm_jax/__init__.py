"""A differentiable BSDE solver and option pricer in JAX, by the finite transposition method.

`__init__.pyi` lists the public names. Each loads on first use, so `ftm --help` does not wait for
JAX, nor a solve for the optimisers of calibration.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
