"""Our side of each guide from another system runs, and does what the other side says.

The twins here are written in the other system's terms, and take its numbers from the page.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

DOCS = Path(__file__).parents[1] / "docs"
MEMBERS, LAT, LON = 12, np.arange(58.0, 62), np.arange(6.0)
#: The observed cells, counted along the rows. Every cell is in reach of one.
CELLS = np.array([0, 4, 8, 15, 19, 23])
VALUES = np.array([14.8, 13.1, 14.4, 25.0, 13.6, 15.0])
PLACES = np.reshape(np.meshgrid(LON, LAT), (2, -1))
PRIOR = 14 + np.random.default_rng(0).normal(size=(MEMBERS, LAT.size * LON.size))


def page(name):
    return (DOCS / f"from-{name}.md").read_text()


def theirs(name, *keys):
    """The first number that each of the other system's settings has."""
    settings = page(name).split('<div class="beside">')[1].split("```")[1]
    return [float(re.search(rf"\b{key} *= *([\d.]+)", settings)[1]) for key in keys]


def ours(name, only=""):
    names = {"np": np, "xda": xda}
    for block in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
        if "dapper" not in block and block.startswith(only):
            exec(block, names)
    return names


def analysed(name):
    names = ours(name)
    with names["prior"]:
        return names["posterior"]["sst"].values.reshape(PRIOR.shape)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, member in enumerate(PRIOR.reshape(-1, LAT.size, LON.size)):
        xr.DataArray(member, {"lat": LAT, "lon": LON}, name="sst").to_netcdf(f"mem{number}.nc")
    where = dict(zip(("lon", "lat"), PLACES[:, CELLS], strict=True))
    pd.DataFrame({"WTMP": VALUES} | where).to_csv("buoys.csv", index=False)
    obs = xda.observations("sst", VALUES, error_std=0.5, time="2020-01-01", **where)
    xda.write_observations(obs, "obs_seq.out", field={"sst": "SATELLITE_INFRARED_SST"})


def radians():
    """From each cell to each observation."""
    lon, lat = np.radians(PLACES)
    unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return 2 * np.arcsin(np.linalg.norm(unit[:, None] - unit[CELLS], axis=2) / 2)


def gaspari_cohn(distance, half_width):
    z = distance / half_width
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def test_dart(files):
    inflation, cutoff, threshold = theirs("dart", "inf_initial", "cutoff", "outlier_threshold")
    members = PRIOR.mean(0) + np.sqrt(inflation) * (PRIOR - PRIOR.mean(0))
    seen = members[:, CELLS]
    kept = abs(VALUES - seen.mean(0)) <= threshold * np.sqrt(seen.var(0, ddof=1) + 0.25)
    weights = gaspari_cohn(radians(), cutoff)
    for cell, value, weight in zip(CELLS[kept], VALUES[kept], weights.T[kept], strict=True):
        y = members[:, cell]
        variance = 1 / (1 / y.var(ddof=1) + 1 / 0.25)
        mean = variance * (y.mean() / y.var(ddof=1) + value / 0.25)
        increments = mean + np.sqrt(variance / y.var(ddof=1)) * (y - y.mean()) - y
        slopes = np.cov(members.T)[cell] / y.var(ddof=1)
        members = members + np.outer(increments, weight * slopes)
    with pytest.warns(xda.XdaWarning, match="1 of 6 observations"):
        np.testing.assert_allclose(analysed("dart"), members)


def test_pdaf(files):
    forget, radius, rms = theirs("pdaf", "forget", "cradius", "rms_obs")
    anomalies, expected = PRIOR - PRIOR.mean(0), PRIOR.copy()
    seen, innovation = anomalies[:, CELLS], VALUES - PRIOR.mean(0)[CELLS]
    for cell, weight in enumerate(gaspari_cohn(6371e3 * radians(), radius / 2) / rms**2):
        precision = forget * (MEMBERS - 1) * np.eye(MEMBERS) + seen * weight @ seen.T
        values, vectors = np.linalg.eigh(precision)
        root = vectors * np.sqrt((MEMBERS - 1) / values) @ vectors.T
        mean = np.linalg.solve(precision, seen * weight @ innovation)
        expected[:, cell] = PRIOR[:, cell].mean() + (root + mean) @ anomalies[:, cell]
    np.testing.assert_allclose(analysed("pdaf"), expected)


def test_enkf_c(files):
    keys = "LOCRAD", "RFACTOR", "ALPHA", "INFLATION", "ERROR_STD"
    radius, rfactor, alpha, inflation, error = theirs("enkf-c", *keys)
    anomalies, expected, identity = PRIOR - PRIOR.mean(0), PRIOR.copy(), np.eye(MEMBERS)
    tapers = gaspari_cohn(6371 * radians(), radius / 2)
    for cell, scale in enumerate(tapers / (error * np.sqrt(rfactor * (MEMBERS - 1)))):
        seen, own = anomalies[:, CELLS] * scale, anomalies[:, cell]
        gain = np.linalg.solve(identity + seen @ seen.T, seen)
        shift = own @ gain @ (scale * (VALUES - PRIOR.mean(0)[CELLS]))
        transform = identity - alpha * gain @ seen.T / 2
        expected[:, cell] = PRIOR[:, cell].mean() + shift + inflation * own @ transform
    np.testing.assert_allclose(analysed("enkf-c"), expected)


def test_dapper_gets_the_score_that_it_publishes():
    assert float(ours("dapper")["score"]) == pytest.approx(0.22, abs=0.015)


ROWS = [
    (name, keywords)
    for name in ("dart", "pdaf", "enkf-c", "dapper")
    for keywords in re.findall(r"\| `(\w+=[^`]+)`[^|]*\|$", page(name), re.MULTILINE)
]


@pytest.mark.filterwarnings("ignore:The likelihood puts nearly all weight")
@pytest.mark.parametrize(("name", "keywords"), ROWS)
def test_the_keywords_in_the_tables_bring_a_run_nearer_to_its_observations(name, keywords):
    x, y = ("x", "y") if name == "dapper" else ("lon", "lat")
    grid = {"depth": [0.0, 50.0], y: LAT, x: LON}
    temp = xr.DataArray(np.full((2, LAT.size, LON.size), 14.0), grid)
    state = xr.Dataset({"temp": temp, "sst": temp.isel(depth=0, drop=True)}, {"time": 0.0})
    prior, history = (state.da.perturb(MEMBERS, 1.0, rng=seed) for seed in (0, 1))
    where = {x: 2.0, y: 60.0, "depth": [np.nan, 50.0], "time": 1.0}
    obs = xda.observations(["sst", "temp"], 15.0, error_std=1.0, **where)

    def still(state, start, stop):
        return state

    still.dt = 0.5
    given = eval(f"dict({keywords})", ours(name, "def ") | {"history": history})
    verb = prior.enkf.smooth if "smoother" in given else prior.enkf.cycle
    seen = verb(still, obs, rng=0, **given)["observations"]
    assert (seen["residual"] ** 2).sum() < (seen["innovation"] ** 2).sum()
