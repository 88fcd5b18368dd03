"""Real observations: "auto" against the best radius in hindsight, no localization, and kriging."""

import warnings

import numpy as np
import xarray as xr

from xda.experiments.colorado.case import Case
from xda.experiments.colorado.kriging import kriging_errors
from xda.experiments.results import Results, each
from xda.messages import XdaWarning

_RADII = 250 * 2 ** (np.arange(8) / 2)
_SETUPS = {"30 stations": (30, 90), "10 stations": (10, 90), "30 members": (30, 30)}
_AUTO = {"auto radius": {}, "auto radius and inflation": {"inflation": "auto"}}


def run(results: Results, quick: bool) -> None:
    """Run the Colorado experiment. With `quick`, only its first year."""
    found = each(scores, [(*one, 12 if quick else 204) for one in _SETUPS.values()], "Colorado")
    axes = results.figure("radius", 12, 4).subplots(1, len(_SETUPS))
    for ax, setup, (fixed, others) in zip(axes, _SETUPS, found, strict=True):
        results.add(f"{setup}: RMSE, best radius in hindsight", None, fixed.min())
        ax.semilogx(_RADII, fixed, "k.-", label="fixed radius")
        for number, (name, error) in enumerate(others.items()):
            results.add(f"{setup}: RMSE, {name}", None, error)
            if name != "prior" and "inflation" not in name:
                ax.axhline(error, color=f"C{number}", label=name)
        ax.set_xticks(_RADII[::2], [f"{radius:.0f}" for radius in _RADII[::2]])
        ax.set_xticks([], minor=True)
        ax.set(xlabel="Radius (km)", ylabel="RMSE on withheld stations (K)")
        ax.set_title(setup, loc="left")
    axes[0].legend(frameon=False)


def scores(stations: int, members: int, months: int) -> tuple[np.ndarray, dict[str, float]]:
    """The RMSE on the withheld values with each fixed radius, and with the other estimates."""
    case = Case.draw(stations, members, months)

    def rmse(estimate: xr.Dataset | xr.DataArray) -> float:
        found = estimate.da.rmse(case.withheld)
        return float(found if isinstance(found, xr.DataArray) else found["tmax"])

    found = {
        "prior": rmse(case.priors()),
        "kriging": float(np.sqrt(np.mean(kriging_errors(case) ** 2))),
        "global": rmse(case.reconstruct()),
    }
    for name, more in _AUTO.items():
        found[f"{name}, pooled"] = rmse(case.reconstruct(localization="auto", **more))
        found[f"{name}, month by month"] = rmse(_one_by_one(case, localization="auto", **more))
    return np.array([rmse(case.reconstruct(localization=r)) for r in _RADII]), found


def _one_by_one(case: Case, **keywords: str) -> xr.DataArray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are too few observations", XdaWarning)
        months = [
            case.model.ensemble(time).enkf.analyze(obs, **keywords).mean("member")
            for time, obs in case.given.groupby("time")
        ]
    choices = ["localization_radius", "inflation_factor"]
    return xr.concat([month.drop_vars(choices, errors="ignore") for month in months], "time")
