"""Find the other performances of a composition in a catalogue of recordings.

The names in `__init__.pyi` are the whole public API. Everything in the submodules may change. Each
name is imported on first use, so that `coverindex --help` does not wait for Numba and FAISS.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
