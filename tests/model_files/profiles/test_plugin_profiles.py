"""Profiles that other packages add by the entry-point group ``xda.profiles``."""

import importlib
import sys

import numpy as np
import pytest
import xarray as xr

import xda
from xda import plugins
from xda.model_files.profiles.catalogue import built_in, named, recognised

MODULE = """
from importlib.resources import files
from pathlib import Path

LAKE = {"recognise": "lake_temp", "variables": {"lake_temp": {"units": "degC"}}}
RESOURCE = files("fake_profiles") / "lake.toml"
PATH = Path(__file__).with_name("lake.toml")
TEXT = str(PATH)
POND = {"extends": "lake", "recognise": "pond_depth", "fixed": "pond_depth"}
MY_ROMS = {"extends": "roms", "recognise": "my_mark"}
UNMARKED = {"extends": "roms"}
MISSPELT = {"recognize": "lake_temp"}
CIRCULAR = {"extends": "bad"}
ABSENT = "/no/such/profile.toml"
NUMBER = 3
"""


def forget():
    plugins._entry_points.cache_clear()
    built_in.cache_clear()
    sys.modules.pop("fake_profiles", None)
    importlib.invalidate_caches()


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(**points):
        package, info = tmp_path / "site/fake_profiles", tmp_path / "site/fake-1.0.dist-info"
        package.mkdir(parents=True)
        info.mkdir()
        (package / "__init__.py").write_text(MODULE)
        (package / "lake.toml").write_text(
            'name = "other"\nrecognise = "lake_temp"\nvariables.lake_temp.units = "degC"'
        )
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: fake\nVersion: 1.0\n")
        lines = [f"{name} = fake_profiles:{target}" for name, target in points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[xda.profiles]", *lines]))
        monkeypatch.syspath_prepend(tmp_path / "site")
        forget()

    yield install
    forget()


def lake(value=4.0):
    return xr.Dataset({"lake_temp": ("x", np.full(2, value))}, {"x": [0.0, 1.0]})


def roms_marks():
    return xr.Dataset(dict.fromkeys(named("roms").recognise[0], 0.0))


@pytest.mark.parametrize("target", ["LAKE", "RESOURCE", "PATH", "TEXT"])
@pytest.mark.parametrize("model", [None, "lake", "LAKE"])
def test_plug_in_is_recognised_or_named_in_any_case(install, target, model):
    install(Lake=target)
    labelled = xda.label(lake(), model=model)
    assert labelled.attrs["xda_model"] == "Lake"
    assert labelled["lake_temp"].attrs["units"] == "degC"


def test_members_are_written_without_naming_the_plug_in_again(install, tmp_path):
    install(Lake="LAKE")
    paths = [tmp_path / f"mem{number}.nc" for number in range(2)]
    for number, path in enumerate(paths):
        lake(float(number)).to_netcdf(path)
    with xda.open_ensemble(paths) as prior:
        posterior = prior.assign(lake_temp=prior["lake_temp"].copy(data=np.full((2, 2), 7.0)))
        xda.write_members(posterior, paths, tmp_path / "out")
    assert (xr.load_dataset(tmp_path / "out/mem1.nc")["lake_temp"] == 7).all()


def test_plug_in_extends_and_is_extended(install):
    install(lake="LAKE", pond="POND")
    for model in ("pond", {"extends": "pond"}):
        assert named(model).fixed == ("pond_depth",)
        assert "lake_temp" in named(model).variables
    assert recognised([lake()]).name == "lake"
    assert recognised([lake().assign(pond_depth=1.0)]).name == "pond"


def test_plug_in_wins_over_its_base_only_by_marks_of_its_own(install):
    install(mine="MY_ROMS", unmarked="UNMARKED")
    assert recognised([roms_marks()]).name == "roms"
    assert recognised([roms_marks().assign(my_mark=0.0)]).name == "mine"


def test_unrelated_profiles_that_both_match_are_refused(install):
    install(lake="LAKE")
    with pytest.raises(ValueError, match="marks of 'lake', 'roms'"):
        recognised([roms_marks().merge(lake())])


@pytest.mark.parametrize("name", ["roms", "ROMS", "none"])
def test_plug_in_does_not_replace_a_profile_of_xdas(install, name):
    install(**{name: "LAKE"})
    with pytest.warns(xda.XdaWarning, match=f"plug-in '{name}'.* not used"):
        built_in()
    assert "lake_temp" not in named(name).variables
    assert recognised([lake()]).name == "none"


@pytest.mark.parametrize(
    ("target", "error", "cause"),
    [
        ("MISSPELT", ValueError, "unknown key 'recognize'"),
        ("CIRCULAR", ValueError, "'extends' is 'bad'"),
        ("ABSENT", ValueError, "profile.toml"),
        ("NUMBER", ValueError, "neither a mapping nor a path"),
        ("UNDEFINED", ImportError, "UNDEFINED"),
    ],
)
def test_broken_plug_in_stops_only_those_who_ask_for_it(install, target, error, cause):
    install(bad=target, lake="LAKE")
    with pytest.warns(xda.XdaWarning, match=f"plug-in 'bad'.*{cause}"):
        assert xda.label(lake()).attrs["xda_model"] == "lake"
    with pytest.raises(error, match=cause):
        xda.label(lake(), model="Bad")
