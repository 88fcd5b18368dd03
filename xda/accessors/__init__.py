"""The accessors. Each parses its keywords and hands over."""

import importlib
from collections.abc import Callable
from typing import Any

import xarray as xr


class _OnFirstUse:
    """An accessor whose class, which takes a while to import, waits in the module of its name."""

    def __init__(self, owner: type, name: str, register: Callable[[str], Any]) -> None:
        self._name = name
        register(name)(lambda data: self._accessor()(data))
        self._registered = vars(owner)[name]

    def _accessor(self) -> Any:
        module = importlib.import_module(f"{__name__}.{self._name}")
        return getattr(module, f"{self._name.title()}Accessor")

    def __get__(self, data: object, owner: type | None = None) -> Any:
        # As xarray's own does, it gives the class itself for help(xr.Dataset.enkf).
        return self._accessor() if data is None else self._registered.__get__(data, owner)


for _owner, _register in (
    (xr.Dataset, xr.register_dataset_accessor),
    (xr.DataArray, xr.register_dataarray_accessor),
    (xr.DataTree, xr.register_datatree_accessor),
):
    for _name in ("enkf", "kalman", "variational", "da"):
        setattr(_owner, _name, _OnFirstUse(_owner, _name, _register))
