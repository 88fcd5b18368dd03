"""The flags that mirror the keywords of `.enkf.analyze`."""

import dataclasses
from functools import partial
from typing import Any

import click
import xarray as xr

from xda.analysis.inflation import RTPP, RTPS, AdditiveInflation, PosteriorInflation
from xda.analysis.localization.options import Localization
from xda.analysis.methods import METHODS, parse_method
from xda.analysis.options.errors import Moderated
from xda.cli.errors import error_flags, error_keywords
from xda.cli.parsing import (
    by_name,
    imported,
    limits,
    listed,
    many,
    named,
    number,
    number_or_auto,
    number_or_text,
    together,
)
from xda.cli.static import static_flags
from xda.files import existing, open_labelled
from xda.messages import listing, suggestion

comparing_flags = together(
    many("--operator", "[FIELD=]MODULE:FUNCTION", "Predicts all observations, or one field's."),
    many("--mask", "[NAME=][FILE:]MASK", "A variable that is true where the state is real."),
    click.option(
        "--outliers", type=float, metavar="K", help="Reject beyond K standard deviations."
    ),
)

analysis_flags = together(
    click.option(
        "--method", default="etkf", metavar="NAME", help=f"{', '.join(METHODS)}, or MODULE:CLASS."
    ),
    many("--method-option", "NAME=VALUE", "Such as gamma=0.8, fine=true or depths=5,15,30."),
    many("--localization", "[FIELD=]RADIUS", "Km on longitude and latitude, auto, or a column."),
    click.option(
        "--taper", metavar="NAME", help="gaspari_cohn, uniform, gaussian or MODULE:FUNCTION."
    ),
    click.option("--vertical", type=float, metavar="RADIUS", help="The vertical radius in metres."),
    click.option("--time", metavar="RADIUS", help="The radius in time, such as 6h."),
    click.option("--stride", type=int, metavar="N", help="Solve at every Nth column only."),
    click.option(
        "--through-land/--no-through-land",
        default=None,
        help="Measure the radius straight, as by default, or by sea.",
    ),
    many("--updates", "FIELD=NAME,...", "The only variables that an observed field may update."),
    click.option(
        "--correlation",
        type=float,
        metavar="T",
        help="Taper parameters by their correlations, from T standard errors. Try 2.",
    ),
    click.option("--inflation", metavar="FACTOR", help="Inflate the prior anomalies, or auto."),
    click.option("--rtpp", type=float, metavar="ALPHA", help="Relax to the prior perturbations."),
    click.option("--rtps", type=float, metavar="ALPHA", help="Relax to the prior spread."),
    click.option("--posterior-inflation", type=float, metavar="FACTOR", help="Inflate afterwards."),
    many("--additive-inflation", "[NAME=]STD", "Add white noise afterwards."),
    many("--variables", "NAME,...", "The variables to update. By default, all."),
    many("--bounds", "NAME=LOW:HIGH", "Limits, either of which may be empty: salt=0:"),
    many("--anamorphosis", "NAME,...", "Update these as probits, so that they keep to --bounds."),
    static_flags,
    comparing_flags,
    click.option(
        "--moderate", type=float, metavar="K", help="Widen the errors of outliers. Try 2."
    ),
    error_flags,
    click.option("--rng", "--seed", type=int, metavar="SEED", help="The seed of random draws."),
)


def analysis_keywords(flags: dict[str, Any], prior: xr.Dataset) -> dict[str, Any]:
    """The keywords of `.enkf.analyze`, but for `static`."""
    comparing = comparing_keywords(flags, prior)
    if flags["moderate"] is not None:
        comparing["outliers"] = Moderated(flags["moderate"], reject=flags["outliers"])
    noise = by_name(
        "additive-inflation",
        flags["additive_inflation"],
        lambda t: number("additive-inflation", t),
    )
    steps: list[tuple[Any, Any]] = [
        (partial(number_or_auto, "inflation"), flags["inflation"]),
        (RTPP, flags["rtpp"]),
        (RTPS, flags["rtps"]),
        (PosteriorInflation, flags["posterior_inflation"]),
        (AdditiveInflation, noise),
    ]
    return {
        "method": _method(flags),
        "localization": _localization(flags),
        "inflation": [kind(value) for kind, value in steps if value is not None],
        "variables": listed(flags["variables"]) or None,
        "anamorphosis": listed(flags["anamorphosis"]) or None,
        "bounds": named("bounds", flags["bounds"], limits, "salt=0:"),
        "rng": flags["rng"],
        **comparing,
        **error_keywords(flags),
    }


def _method(flags: dict[str, Any]) -> object:
    name = flags["method"]
    given = named("method-option", flags["method_option"], _option, "rotate=true") or {}
    method = imported("method", name) if ":" in name else parse_method(name)
    if isinstance(method, type):
        return method(**given)
    own = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    known = {field.name: field.default for field in own if field.init}
    for key, value in given.items():
        if key not in known:
            raise ValueError(
                f"--method {name} has no option {key!r}. It has {listing(known)}."
                f"{suggestion(key, known)}"
            )
        if isinstance(known[key], bool) and value not in (True, False):
            raise ValueError(f"--method-option {key} is {value!r}. Give true or false.")
    return type(method)(**{key: getattr(method, key) for key in known} | given) if given else method


def _option(text: str) -> object:
    if "," in text:
        return tuple(number("method-option", part) for part in listed([text]))
    return {"true": True, "false": False, "none": None}.get(text.lower(), number_or_text(text))


def _localization(flags: dict[str, Any]) -> Localization | None:
    radius = by_name("localization", flags["localization"], _radius)
    shaping = {key: flags[key] for key in ("taper", "stride", "through_land")}
    limiting = {
        "vertical": flags["vertical"],
        "time": flags["time"] and number_or_text(flags["time"]),
        "correlation": flags["correlation"],
        "updates": _updates(flags["updates"]),
    }
    more = {key: value for key, value in (shaping | limiting).items() if value is not None}
    if ":" in more.get("taper", ""):
        more["taper"] = imported("taper", more["taper"])
    if radius is None and more and not limiting.keys() & more.keys():
        flag = next(iter(more)).replace("through_land", "no-through-land")
        raise ValueError(f"--{flag} needs a radius. Give --localization too.")
    return Localization(radius, **more) if radius is not None or more else None


def _radius(text: str) -> float | str:
    is_name = text[:1].isalpha() and isinstance(number_or_text(text), str)
    return text if is_name else number("localization", text)


def _updates(entries: tuple[str, ...]) -> dict[str, list[str] | None] | None:
    """A field that is given twice may update the variables of both. * stands for all."""
    found: dict[str, list[str]] = {}
    for entry in entries:
        for field, names in named("updates", (entry,), lambda t: listed([t]), "sst=temp").items():
            found.setdefault(field, []).extend(names)
    return {field: None if "*" in names else names for field, names in found.items()} or None


def comparing_keywords(flags: dict[str, Any], prior: xr.Dataset) -> dict[str, Any]:
    """Those that decide what each observation sees."""
    return {
        "operator": by_name("operator", flags["operator"], partial(imported, "operator")),
        "mask": by_name("mask", flags["mask"], lambda text: _mask(text, prior)),
        "outliers": flags["outliers"],
    }


def _mask(text: str, prior: xr.Dataset) -> xr.DataArray:
    path, _, name = text.rpartition(":")
    data = open_labelled(existing(path), decode_times=False) if path else prior
    if name not in data.variables:
        raise ValueError(
            f"--mask names {name!r}, but {path or 'the ensemble'} has "
            f"{listing(data.variables, 60)}.{suggestion(name, data.variables)}"
        )
    return data[name]
