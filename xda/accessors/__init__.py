"""The accessors. Each parses its keywords and hands over."""

import xarray as xr

from xda.accessors.da import DaAccessor
from xda.accessors.enkf import EnkfAccessor
from xda.accessors.kalman import KalmanAccessor
from xda.accessors.variational import VariationalAccessor

for _name, _accessor in {
    "enkf": EnkfAccessor,
    "kalman": KalmanAccessor,
    "variational": VariationalAccessor,
    "da": DaAccessor,
}.items():
    xr.register_dataset_accessor(_name)(_accessor)
    xr.register_dataarray_accessor(_name)(_accessor)
    xr.register_datatree_accessor(_name)(_accessor)
