"""The accessors. Each parses its keywords and hands over."""

import importlib
from typing import Any

import xarray as xr


class _OnFirstUse:
    """Stands for the accessor class in a module here, which takes a while to import."""

    def __init__(self, name: str) -> None:
        self.__name__ = f"{name.title()}Accessor"
        self._module = f"{__name__}.{name}"

    def _accessor(self) -> Any:
        return getattr(importlib.import_module(self._module), self.__name__)

    def __call__(self, data: object) -> Any:
        return self._accessor()(data)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._accessor(), name)

    def __dir__(self) -> list[str]:
        return dir(self._accessor())


for _name in ("enkf", "kalman", "variational", "da"):
    xr.register_dataset_accessor(_name)(_OnFirstUse(_name))
    xr.register_dataarray_accessor(_name)(_OnFirstUse(_name))
    xr.register_datatree_accessor(_name)(_OnFirstUse(_name))
