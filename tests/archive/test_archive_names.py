"""Names that macOS or Windows would confuse, or refuse."""

import ntpath
import unicodedata
from pathlib import PureWindowsPath

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run
from xda.archive.portable import portable_names

NAMES = ["Temp", "TEMP", "temp_2", "\u00e9", "e\u0301", "a:b", "a?b", "nul", "end.", "ZARR.JSON"]


def assert_portable(names):
    for fold in (str.upper, lambda name: unicodedata.normalize("NFD", name).casefold()):
        assert len(set(map(fold, names))) == len(names)
    for part in (part for name in names for part in name.split("/")):
        assert not set(part) & set('<>:"\\|?*\0\n')
        assert part == part.rstrip(". ")
        assert len(part.encode()) <= 255
        reserved = getattr(ntpath, "isreserved", lambda name: PureWindowsPath(name).is_reserved())
        assert not reserved(part)


def decaying(state, start, stop):
    return 0.9 * state


@pytest.mark.parametrize(("keep", "lazy"), [("members", False), ("moments", True)])
def test_they_are_stored_apart_and_given_back(tmp_path, keep, lazy):
    store, names = tmp_path / "run.zarr", NAMES[: 3 if lazy else None]
    state = PRIOR.to_dataset().assign({name: PRIOR + i for i, name in enumerate(names, 1)})
    state = state.assign_coords(X=("x", [5.0, 6, 7, 8]), Time=3)
    state = state.chunk(member=4) if lazy else state
    obs = LINEAR_OBS.isel(obs=range(3))
    obs = obs.assign(Ship=("obs", [1.0, 2, 3]), ship=("obs", [np.nan, np.nan, 6]))
    keywords = {"keep": keep, "bias": 0.1}
    state.enkf.cycle(decaying, obs.isel(obs=[0, 1]).drop_vars("ship"), store=store, **keywords)
    state.enkf.cycle(decaying, obs, store=store, resume=True, **keywords)
    run, expected = xda.open_run(store), state.enkf.cycle(decaying, obs, **keywords)
    assert_same_run(run, expected)
    assert list(run["analysis"].data_vars) == list(expected["analysis"].data_vars)
    assert_portable([path.relative_to(store).as_posix() for path in store.rglob("*")])
    plain = xr.open_datatree(store)
    assert plain.attrs["xda_format"] == 2
    stored = {name: key for key, name in plain.attrs["xda_names"].items() if "analysis/" in key}
    np.testing.assert_array_equal(plain[stored["TEMP"]], run["analysis"]["TEMP"])


def test_an_archive_of_format_1_keeps_the_names_that_it_has(tmp_path, monkeypatch):
    store, state = tmp_path / "run.zarr", xr.Dataset({"temp": PRIOR, "Temp": PRIOR + 1})
    (tmp_path / "case").touch()
    if (tmp_path / "CASE").exists():
        pytest.skip("Only a file system that tells case apart can hold such an archive.")
    obs = LINEAR_OBS.isel(obs=range(3))
    with monkeypatch.context() as patch:
        patch.setattr("xda.archive.writer.portable_names", lambda new, *_: {n: n for n in new})
        assert (
            state.enkf.cycle(decaying, obs.isel(obs=[0, 1]), store=store).attrs["xda_format"] == 1
        )
    run = state.enkf.cycle(decaying, obs, store=store, resume=True)
    assert_same_run(run, state.enkf.cycle(decaying, obs))


PIECES = [*"tTsSßẞiIıİσςΣK\u212a_2. :*\n\u200d", "e\u0301", "É", "con", "COM1", "é" * 130]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=2).map("".join), unique=True)
)
def test_any_names_become_portable_whenever_they_come(names):
    first = portable_names(names[::2], [], [])
    second = portable_names(names[1::2], first.values(), [])
    assert first.keys() | second.keys() == set(names)
    assert_portable([*first.values(), *second.values()])
