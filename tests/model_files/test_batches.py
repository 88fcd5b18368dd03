"""Files that each hold several members."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import plane


@pytest.mark.parametrize("differs", [False, True])
def test_a_field_without_members_is_shared_or_refused(tmp_path, differs):
    prior = plane(6)
    for number in range(3):
        part = prior.isel(member=slice(2 * number, 2 * number + 2)).to_dataset()
        part["wet"] = xr.full_like(prior[0], number * differs).reset_coords(drop=True)
        part.to_netcdf(tmp_path / f"batch{number}.nc")
    if differs:
        with pytest.raises(ValueError, match="'wet' differ from file to file"):
            xda.open_ensemble(tmp_path / "*.nc")
        return
    with xda.open_ensemble(tmp_path / "*.nc") as joined:
        np.testing.assert_array_equal(joined["temp"], prior)
        assert "member" not in joined["wet"].dims
