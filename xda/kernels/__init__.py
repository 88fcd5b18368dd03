"""The mathematics, on plain arrays.

numba takes long to import, so code that `import xda` loads reaches a compiled module as an
attribute, as in ``kernels.sampling``, which imports it on first use.
"""

import importlib.util
from typing import Any


def __getattr__(name: str) -> Any:
    if importlib.util.find_spec(f"{__name__}.{name}") is None:
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
