import xda
from tests.manual_files import readme


def write():
    readme.write()
    with xda.open_ensemble("mem*.nc") as prior:
        prior.to_zarr("prior.zarr", consolidated=False)
