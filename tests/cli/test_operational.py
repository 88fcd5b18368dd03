"""Static ensembles, bounded variables and real errors, from the command line."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests.cases import ocean
from xda.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xda.XdaWarning")

OCEAN = ocean(14).drop_vars("area")
PRIOR, HISTORY = OCEAN.isel(member=slice(6)), OCEAN.isel(member=slice(6, None))
OBS = xda.observations(
    "ssh",
    [2.4, -0.3, 9.0, 0.5, 1.0, 0.1],
    error_std=0.3,
    lon=[-3.1, 6.5, 5.0, -2.0, 4.0, 3.0],
    lat=[57.5, 52, 55, 56, 53, 57],
    platform=["argo", "ship", "ship", "argo", "buoy", "ship"],
    angle=[0.0, 10, 20, 30, 40, 50],
    reach=[300.0, 400, 500, 600, 700, 800],
)
BIAS = xda.ObservationBias("platform", 0.5, {"angle": (25, 20)}, ["argo", "buoy"])
BIASED = "--bias-by platform --bias-std 0.5 --bias-predictor angle=25:20 --bias-anchor argo,buoy"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, members in (("mem", PRIOR), ("past", HISTORY)):
        for number in range(members.sizes["member"]):
            members.isel(member=number).to_netcdf(f"{name}{number}.nc")
    OBS.to_dataframe().to_csv("obs.csv", index=False)


def run(arguments, succeeds=True):
    words = ["analyze", *arguments.split(), "--obs", "obs.csv"]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result.output


def assert_written(path, expected):
    xr.testing.assert_allclose(xr.load_dataset(path)[list(expected)], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        (
            "--static past*.nc --static-weight 0.3 --static-scale 0.5 --ensemble-weight 1",
            {"static": xda.Static(HISTORY, 0.3, 0.5, ensemble_weight=1)},
        ),
        (
            "--anamorphosis ssh --bounds ssh=-20:",
            {"anamorphosis": "ssh", "bounds": {"ssh": (-20, None)}},
        ),
        (
            "--method rank_histogram --method-option fine=true",
            {"method": xda.RankHistogram(fine=True)},
        ),
        (
            "--method lknetf --method-option gamma=0.7 --seed 3",
            {"method": xda.LKNETF(gamma=0.7), "rng": 3},
        ),
        (
            "--method getkf --method-option share=0.9 --vertical 60",
            {"method": xda.GETKF(share=0.9), "localization": xda.Localization(None, vertical=60)},
        ),
        ("--moderate 1 --outliers 4", {"outliers": xda.Moderated(1, reject=4)}),
        (
            "--correlated-within platform --correlated-length 200 --correlated-fraction 0.8",
            {"error_covariance": xda.CorrelatedErrors(200, 0.8, "platform")},
        ),
        (BIASED, {"obs_bias": BIAS}),
        ("--localization reach", {"localization": xda.Localization("reach")}),
        (
            "--updates ssh=ssh --updates ssh=salt",
            {"localization": xda.Localization(None, updates={"ssh": ["ssh", "salt"]})},
        ),
        ("--correlation 1.5", {"localization": xda.Localization(None, correlation=1.5)}),
    ],
)
def test_each_flag_is_its_keyword(flags, keywords):
    run(f"mem*.nc -o post.nc {flags}")
    expected = PRIOR.enkf.analyze(OBS, **keywords)
    assert_written("post.nc", expected)
    assert (abs(expected - PRIOR.enkf.analyze(OBS)).to_dataarray() > 1e-2).any()


@pytest.mark.parametrize("output", ["post.nc", "post"])
@pytest.mark.parametrize("history", ["past*.nc", "all.nc", "year*.nc --static-along time"])
def test_one_state_and_a_history_give_one_state(output, history):
    HISTORY.to_netcdf("all.nc")
    for year in range(2):
        part = HISTORY.isel(member=slice(4 * year, 4 * year + 4)).rename(member="time")
        part.assign_coords(time=np.arange(4.0)).to_netcdf(f"year{year}.nc")
    flags = f"--static {history} --static-scale 0.5 --localization 600"
    run(f"mem0.nc -o {output} {flags} --variables temp,salt,ssh,drag")
    static = xda.Static(HISTORY, scale=0.5)
    expected = PRIOR.isel(member=0).enkf.analyze(OBS, static=static, localization=600)
    assert_written("post/mem0.nc" if output == "post" else output, expected)


def test_what_may_be_the_models_clock_is_left_alone_and_named():
    assert "'drag' may be parameters" in run("mem0.nc -o post.nc --static past*.nc")
    assert xr.load_dataset("post.nc")["drag"] == PRIOR["drag"][0]


def test_a_single_state_is_written_back_from_python_too():
    state = xr.load_dataset("mem0.nc").enkf.analyze(OBS, static=HISTORY)
    assert_written(xda.write_members(state, "mem0.nc", "post")[0], state)


def test_a_bias_is_shown_saved_and_carried_on():
    printed = run(f"mem*.nc -o one.nc {BIASED} --bias-output first.nc")
    run(f"mem*.nc -o two.nc {BIASED} --bias-start first.nc --bias-output second.nc")
    first = PRIOR.da.observation_bias(OBS, PRIOR.enkf.analyze(OBS, obs_bias=BIAS), obs_bias=BIAS)
    assert_written("first.nc", first[["coefficient", "std"]])
    assert f"{first['coefficient'].values[0]:+.3f}"[:4] in printed
    later = xda.ObservationBias("platform", 0.5, BIAS.predictors, BIAS.anchors, start=first)
    assert_written("two.nc", PRIOR.enkf.analyze(OBS, obs_bias=later))
    assert (xr.load_dataset("second.nc")["std"] < first["std"]).all()


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("mem0.nc", "or --static"),
        ("mem0.nc --static past0.nc", "--static-along"),
        ("mem0.nc --static past*.nc --static-along tim", "dimensions"),
        ("mem0.nc --static past*.nc --inflation 1.1", "raise --static-scale"),
        ("mem*.nc --static-scale 2", "needs --static"),
        ("mem*.nc --method lknetf --method-option gama=1", "'gamma'"),
        ("mem*.nc --method-option rotate=no", "true or false"),
        ("mem*.nc --bias-output b.nc", "--bias-by"),
        ("mem*.nc --bias-by platfrom", "'platform'"),
        ("mem*.nc --bias-by platform --bias-predictor angle=3", "CENTRE:SCALE"),
        ("mem*.nc --bias-by platform --bias-output post.nc", "apart from"),
        ("mem*.nc --bias-by platform --bias-start mem0.nc", "earlier --bias-output"),
        ("mem*.nc --bias-by field --bias-output past0.nc --static past*.nc --overwrite", "input"),
        ("mem*.nc --updates ssh", "sst=temp"),
        ("mem*.nc --localization raech", "'reach'"),
    ],
)
def test_bad_settings_are_named_and_nothing_is_written(arguments, told):
    before = set(Path().iterdir())
    assert told in run(f"{arguments} -o post.nc", succeeds=False)
    assert set(Path().iterdir()) == before
