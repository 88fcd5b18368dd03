"""The comparisons. The first trial of each is the plain local ETKF."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xda
from xda.experiments.methods import fields
from xda.experiments.methods.fields import Analyses
from xda.experiments.methods.lorenz import Twin, frozen_run

#: A trial gives named scores, for a seed and a share of the full length.
Trial = Callable[[int, float], dict[str, float]]


class Case(NamedTuple):
    """A comparison of methods, judged by one `score`. The scores in `also` are only reported."""

    title: str
    trials: dict[str, Trial]
    score: str = "RMSE"
    also: tuple[str, ...] = ()


def _twin(members: int, radius: float, inflation: float | None, **options: Any) -> Twin:
    return Twin(members, {"localization": radius, "inflation": inflation}, **options)


def _with(twin: Twin, **keywords: Any) -> Twin:
    return replace(twin, keywords=twin.keywords | keywords)


def _static() -> list[Case]:
    scale, adequate = 0.02**0.5, _twin(10, 14, 1.03)
    return [
        Case(
            "Lorenz-96, 4 members",
            {"ETKF": _twin(4, 6, 1.1), "hybrid": _twin(4, 6, 1.05, static=(0.2, scale))},
        ),
        Case(
            "Lorenz-96, 4 members with the wrong forcing",
            {
                "ETKF": _twin(4, 6, 1.2, forcing=7),
                "hybrid": _twin(4, 6, 1.2, forcing=7, static=(0.5, scale)),
            },
        ),
        Case(
            "Lorenz-96, 10 members",
            {
                "ETKF": adequate,
                "hybrid": replace(adequate, static=(0.2, scale)),
                "EnOI of one state": _twin(1, 4, None, static=(1, scale)),
                "EnOI, unscaled": _twin(1, 4, None, static=(1, 1)),
            },
        ),
    ]


def _bounded() -> list[Case]:
    def methods(name: str) -> dict[str, dict[str, Any]]:
        return {
            "ETKF, clipped": {},
            "anamorphosis": {"anamorphosis": name},
            "rank histogram": {"method": "rank_histogram"},
            "rank histogram, fine": {"method": xda.RankHistogram(fine=True)},
        }

    shares = ("share on a bound", "the truth's share")
    cases = [
        Case(
            shape,
            {m: Analyses(partial(fields.shaped, shape), [k]) for m, k in methods("q").items()},
            "CRPS",
            ("RMSE", shares[0]) if shape in ("Ice", "Rain") else (),
        )
        for shape in fields.SHAPES
    ]
    for factor in (1.1, 1.03):
        cycled: dict[str, Trial] = {
            method: partial(frozen_run, keywords | {"inflation": factor})
            for method, keywords in methods("ice").items()
        }
        also = ("CRPS of the unobserved state", *shares)
        cases.append(Case(f"Ice, cycled with inflation {factor}", cycled, "CRPS", also))
    return cases


def _errors() -> list[Case]:
    plain = _twin(15, 14, 1.03, cycles=500, burn_in=250, errors="biased")
    bias = xda.ObservationBias("kind", predictors="wave", anchors="even")
    biased = {
        "Biased observations": plain,
        "Biased observations, wrong forcing": _with(replace(plain, forcing=7), inflation=1.2),
    }
    correlated = _twin(10, 14, 1.03, errors="correlated")
    shared = {"error_covariance": xda.CorrelatedErrors(fraction=0.9)}
    return [
        *(
            Case(
                title,
                {"ETKF": twin, "bias estimated": _with(twin, obs_bias=bias)},
                also=("constant bias, truly 1",),
            )
            for title, twin in biased.items()
        ),
        Case(
            "Errors correlated over 5 sites",
            {
                "ETKF": correlated,
                "correlated errors": _with(
                    correlated, error_covariance=xda.CorrelatedErrors(5, 0.9)
                ),
            },
        ),
        Case(
            "One error that all share",
            {
                "ETKF": Analyses(fields.shared_error, count=40),
                "correlated errors": Analyses(fields.shared_error, [shared], 40),
            },
            also=("spread",),
        ),
    ]


def _outliers() -> list[Case]:
    clean = _twin(10, 14, 1.04)
    twins = {
        "Clean observations": clean,
        "5% of errors ten times larger": replace(clean, errors="gross"),
        "A start that is lost": replace(clean, error_std=0.1, lost=True, burn_in=300),
    }
    rules = {
        "ETKF": None,
        "K = 2": xda.Moderated(2),
        "K = 1": xda.Moderated(1),
        "rejection at 3": 3,
    }
    return [
        Case(title, {name: _with(twin, outliers=rule) for name, rule in rules.items()})
        for title, twin in twins.items()
    ]


def _localization() -> list[Case]:
    def pair(title: str, problem: Any, name: str, local: xda.Localization, *radii: float) -> Case:
        plain = [{"localization": radius} for radius in radii] or [{}]
        trials: dict[str, Trial] = {
            "ETKF, best radius" if radii else "ETKF": Analyses(problem, plain, 40),
            name: Analyses(problem, [{"localization": local}], 40),
        }
        return Case(title, trials)

    only, sure = xda.Localization(12, updates={"q": "q"}), xda.Localization(6, correlation=True)
    return [
        pair("An unrelated tracer", fields.unrelated, "updates=", only),
        pair(
            "Two scales", fields.two_scales, "a radius each", xda.Localization("reach"), 2, 4, 8, 16
        ),
        pair("Ten parameters", fields.parameters, "correlation=", sure),
    ]


def _columns() -> list[Case]:
    tapered = [{"localization": xda.Localization(None, vertical=r)} for r in (10, 15, 20, 30)]
    modulated = [tapered[1] | {"method": "getkf"}]
    choices: dict[str, list[dict[str, Any]]] = {
        "ETKF, best taper": tapered,
        "ETKF, no taper": [{}],
        "GETKF": modulated,
    }
    return [
        Case(
            channel,
            {m: Analyses(partial(fields.column, channel), c, 50) for m, c in choices.items()},
        )
        for channel in fields.CHANNELS
    ]


def _nonlinear() -> list[Case]:
    sparse = partial(_twin, 40, interval=0.4, stride=2, cycles=150, burn_in=20)
    trials: dict[str, Trial] = {
        "ETKF, rotated": _with(sparse(10, 1.05), method=xda.ETKF(rotate=True)),
        "LKNETF": _with(sparse(10, 1.1), method="lknetf"),
        "LNETF": _with(sparse(4, 1.2), method="lnetf"),
    }
    return [Case("Lorenz-96, half observed every 0.4", trials, "CRPS", ("RMSE",))]


#: The comparisons by topic. Each topic is one figure.
TOPICS = {
    "static": _static(),
    "bounded": _bounded(),
    "errors": _errors(),
    "outliers": _outliers(),
    "localization": _localization(),
    "columns": _columns(),
    "nonlinear": _nonlinear(),
}
