from pathlib import Path

import pytest
import xarray as xr

from tests import public_api

PINNED = set(Path(public_api.__file__).with_suffix(".txt").read_text().splitlines())


def test_nothing_that_was_released_has_gone_or_changed():
    assert sorted(PINNED - set(public_api.lines())) == []


def test_nothing_has_become_public_without_being_listed():
    assert sorted(set(public_api.lines()) - PINNED) == []


@pytest.mark.parametrize("owner", [xr.Dataset, xr.DataArray, xr.DataTree])
@pytest.mark.parametrize("name", ["enkf", "kalman", "variational", "da"])
def test_an_accessor_on_xarrays_class_is_its_own_class_as_help_needs(owner, name):
    data = owner()
    assert getattr(owner, name) is type(getattr(data, name))
    assert getattr(data, name) is getattr(data, name)
