"""The mathematics, on plain arrays.

numba takes long to import, so code that `import xda` loads reaches a compiled module as an
attribute, as in ``kernels.ensemble.local``, which imports it on first use.
"""

import importlib.util
from collections.abc import Callable
from types import ModuleType


def on_first_use(package: str) -> Callable[[str], ModuleType]:
    """A ``__getattr__`` that imports a package's modules when they are asked for."""

    def module(name: str) -> ModuleType:
        if importlib.util.find_spec(f"{package}.{name}") is None:
            raise AttributeError(name)
        return importlib.import_module(f"{package}.{name}")

    return module


__getattr__ = on_first_use(__name__)
