"""Super-resolution from one ordinary fluorescence image, by SUPPOSe.

The public names are those in ``__init__.pyi``. Each loads on first use, so that napari and the
command start without waiting for numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
