"""The table of an analysis's keywords: how each is parsed, its flags, and what a run stores of it.

Before a keyword is built from flags, the command has put what it read in the place of any file's
name: for ``mask``, ``static`` and ``bias_start``.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.inflation import (
    RTPP,
    RTPS,
    AdditiveInflation,
    Inflation,
    PosteriorInflation,
    parse_inflation,
)
from xda.analysis.localization.options import Localization, Network, parse_localization
from xda.analysis.methods import METHODS, method_class, parse_method
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.predicted import parse_predicted
from xda.analysis.options.static import Static, parse_static
from xda.analysis.options.transforms import parse_transform
from xda.files import existing, open_labelled
from xda.flags import (
    BadEntry,
    Flag,
    Form,
    Given,
    Keyword,
    amount,
    as_text,
    imported,
    limits,
    named,
    number,
    number_or_text,
    parts,
    present,
    switch,
    unchanged,
)
from xda.grids.fields import parse_names
from xda.grids.units import plain_matrix
from xda.kernels.random import Streams
from xda.keywords import is_auto, is_number, require_unshadowed
from xda.messages import keyword, listing, suggestion
from xda.observing.operators import parse_operator
from xda.observing.quantities.ground import Terrain, parse_terrain


def _method(given: Given) -> object:
    name, options = given["method"] or "etkf", given["method_option"] or {}
    method = _name_or_imported(name) if ":" in name else method_class(name)
    if not dataclasses.is_dataclass(method):
        if options and not isinstance(method, type):
            raise ValueError(f"{keyword('method', name)} is an object that takes no options.")
        return method(**options) if isinstance(method, type) else method
    known = {field.name: field.default for field in dataclasses.fields(method) if field.init}
    for key, value in options.items():
        if key not in known:
            raise ValueError(
                f"{keyword('method', name)} has no option {key!r}. It has {listing(known)}."
                f"{suggestion(key, known)}"
            )
        if isinstance(known[key], bool) and value not in (True, False):
            raise ValueError(f"{keyword('method_option')} {key} is {value!r}. Give true or false.")
    return method(**options) if isinstance(method, type) else dataclasses.replace(method, **options)


def _name_or_imported(entry: Any) -> Any:
    return imported(entry) if ":" in as_text(entry) else as_text(entry)


def _method_option(entry: Any) -> object:
    if "," in (text := as_text(entry)) or isinstance(entry, list):
        return tuple(number(part) for part in parts(entry) if part)
    return {"true": True, "false": False, "none": None}.get(text.lower(), number_or_text(text))


def _radius(entry: Any) -> float | str:
    is_name = isinstance(value := number_or_text(entry), str) and value[:1].isalpha()
    return value if is_name else number(entry)


def _updated(entry: Any) -> tuple[str, list[str]]:
    if not (pair := named(entry))[0]:
        raise BadEntry("needs a name and a value, as in sst=temp")
    return pair[0], list(filter(None, parts(pair[1])))


def _network(entry: Any) -> Network:
    if len(names := parts(entry)) < 2 or names[2:] not in ([], ["flow_connected"]):
        raise BadEntry(f"has {as_text(entry)!r}. Give two coordinates' names, as in to_id,km.")
    return Network(names[0], names[1], flow_connected=len(names) > 2)


def _localization(given: Given) -> Localization:
    shaping = present(given, taper="taper", stride="stride", through_land="through_land")
    if given["network"] and given["distance"]:
        raise ValueError(f"Give {keyword('network')} or {keyword('distance')}, and not both.")
    if distance := given["network"] or given["distance"]:
        shaping["distance"] = distance
    limiting = present(given, vertical="vertical", time="time", correlation="correlation")
    # A field that is given twice may update the variables of both. * stands for all.
    updates: dict[str, list[str]] = {}
    for field, names in given["updates"] or ():
        updates.setdefault(field, []).extend(names)
        limiting["updates"] = {one: None if "*" in own else own for one, own in updates.items()}
    if given["localization"] is None and not limiting:
        name, value = next(iter(shaping.items()))
        flag = keyword(name, value) if name == "through_land" else keyword(name)
        raise ValueError(f"{flag} needs a radius. Give {keyword('localization')} too.")
    return Localization(given["localization"], **shaping, **limiting)


def _inflation(given: Given) -> list[object]:
    steps = [given[name] for name in ("inflation", "rtpp", "rtps", "posterior_inflation")]
    noise = given["additive_inflation"]
    steps.append(None if noise is None else AdditiveInflation(noise))
    return [step for step in steps if step is not None]


def _shown_inflation(inflation: Inflation) -> object:
    steps = inflation.parts[inflation.factor == 1 :]
    return steps[0] if len(steps) == 1 else steps or None


def _stored_operator(operator: object) -> object:
    is_mapping = isinstance(operator, Mapping)
    return dict.fromkeys(operator, "a function") if is_mapping else operator and "a function"  # type: ignore[call-overload]


def _parse_outliers(value: object) -> object:
    if not (isinstance(value, Moderated | None) or (is_number(value) and value > 0)):
        raise ValueError(
            f"outliers={value!r} is not a threshold. Give a number of standard deviations "
            "above zero, such as 4; xda.Moderated(2); or None to keep every observation."
        )
    return require_unshadowed(value)


def _outliers(given: Given) -> object:
    limit, k = given["outliers"], given["moderate"]
    return limit if k is None else Moderated(k, reject=limit)


def _parse_errors(value: object) -> object:
    if isinstance(value, CorrelatedErrors | None):
        return require_unshadowed(value)
    return plain_matrix(value, "error_covariance")


def _correlated(given: Given) -> CorrelatedErrors:
    names = {key: f"correlated_{key}" for key in ("within", "fraction", "length", "vertical")}
    return CorrelatedErrors(**present(given, **names))


def _parse_bias(value: object) -> object:
    if not isinstance(value, ObservationBias | None):
        raise TypeError(f"obs_bias={value!r} is not understood. Give xda.ObservationBias(by=...).")
    return require_unshadowed(value)


def _predictors(entry: Any) -> dict[str, tuple[float, ...]]:
    pairs = [entry] if isinstance(entry, tuple) else [p.partition("=")[::2] for p in parts(entry)]
    return {name: limits(pair or "0:1", "CENTRE:SCALE") for name, pair in pairs if name}


def _bias(given: Given) -> ObservationBias:
    names = {key: f"bias_{key}" for key in ("by", "std", "memory", "start")}
    options = present(given, anchors="bias_anchor", **names)
    if predictors := {k: v for one in given["bias_predictor"] or () for k, v in one.items()}:
        options["predictors"] = predictors
    return ObservationBias(**options)


def _static(given: Given) -> Static:
    if given["static"] is None:
        name = next(flag.name for flag in _STATIC_FLAGS if given[flag.name] is not None)
        raise ValueError(f"{keyword(name)} needs {keyword('static', 'FILE')} too.")
    names = {
        "weight": "static_weight",
        "scale": "static_scale",
        "ensemble_weight": "ensemble_weight",
    }
    return Static(given["static"], **present(given, **names))


def _parse_anamorphosis(value: Any) -> tuple[Hashable, ...]:
    if isinstance(value, bool):
        raise TypeError("anamorphosis= takes the names of variables, as in ['ice'].")
    return parse_names(value) or ()


def _terrain(given: Given) -> Terrain | bool:
    options = present(
        given, limit="terrain_limit", lapse_rate="lapse_rate", height="terrain_height"
    )
    if given["terrain"] is False and options:
        raise ValueError(f"{keyword('terrain', False)} turns off what the terrain's options set.")
    return given["terrain"] is not False and Terrain(**options)


def _unusual_terrain(terrain: Terrain | None) -> object:
    """None for the default, which the runs of earlier releases do not state."""
    if terrain is None:
        return "ignored"
    return None if terrain.height is None and terrain == Terrain() else terrain


def _parse_stable(value: object) -> bool:
    if not isinstance(value, bool | np.bool_ | None):
        raise TypeError(f"stable={value!r} is not understood. Give True or False.")
    return bool(value)


def _parse_max_increment(value: object) -> dict[Hashable, float]:
    given = {} if value is None else value
    if not isinstance(given, Mapping) or not all(is_number(v) and v > 0 for v in given.values()):
        raise ValueError(
            f"{keyword('max_increment')} is {value!r}. Give each variable a number above zero, in "
            f"its own units, as in {keyword('max_increment', {'temp': 2})}."
        )
    return {name: float(most) for name, most in given.items()}


def _transform(entry: Any) -> object:
    names = parts(entry)
    return names[0] if len(names) == 1 else tuple(map(imported, names))


def _predicted(given: Given) -> xr.DataArray:
    """The variable ``predicted`` of the file that the flag names, or its only variable."""
    with open_labelled(path := existing(given["predicted"])) as data:
        names = ["predicted"] if "predicted" in data else list(data.data_vars)
        if len(names) != 1:
            raise ValueError(f"{path} has {listing(names)}. Call the predictions 'predicted'.")
        return data[names[0]].load()


def _parse_gaps(value: Any) -> bool | tuple[Hashable, ...]:
    return bool(value) if isinstance(value, bool | np.bool_ | None) else parse_names(value) or ()


def _names(name: str, text: str, metavar: str = "NAME,...", **more: Any) -> Flag:
    return Flag(name, metavar, text, form=Form.NAMES, **more)


# fmt: off
_STATIC_FLAGS = (
    Flag("static", "FILE", "A static ensemble: one file, or a quoted pattern. May be repeated.",
         form=Form.REPEATED),
    Flag("static_along", "DIM", "Its members lie along this, such as time."),
    amount("static_weight", "SHARE", "Its share, from 0 to 1."),
    amount("static_scale", "FACTOR", "Multiplies its anomalies."),
    amount("ensemble_weight", "SHARE", "In place of 1 - its share."),
)

#: In the order of `.enkf.analyze`, which explains them. Stored runs have these names.
KEYWORDS = {row.name: row for row in (
    Keyword("method", default="etkf", parse=parse_method, build=_method, flags=(
        Flag("method", "NAME", f"{', '.join(METHODS)}, a plug-in's name, or MODULE:CLASS."),
        Flag("method_option", "NAME=VALUE", "Such as gamma=0.8, fine=true or depths=5,15,30.",
             _method_option, Form.NAMED),
    )),
    Keyword("localization", parse=parse_localization, build=_localization, flags=(
        Flag("localization", "[FIELD=]RADIUS", "Km on longitude and latitude, auto, or a column.",
             _radius, Form.BY_NAME),
        Flag("taper", "NAME", "gaspari_cohn, uniform, gaussian or MODULE:FUNCTION.",
             _name_or_imported),
        Flag("network", "DOWNSTREAM,LENGTH[,flow_connected]",
             "Measure the radius along a river, by these coordinates.", _network),
        Flag("distance", "MODULE:FUNCTION", "Measure the radius by your own distance.", imported),
        amount("vertical", "RADIUS", "The vertical radius in metres."),
        Flag("time", "RADIUS", "The radius in time, such as 6h.", number_or_text),
        Flag("stride", "N", "Solve at every Nth column only.", int, kind=int),
        switch("through_land", "Measure the radius straight, as by default, or by sea.",
               off="no_through_land"),
        Flag("updates", "FIELD=NAME,...", "The only variables that an observed field may update.",
             _updated, Form.REPEATED),
        amount("correlation", "T",
               "Taper parameters by their correlations, from T standard errors. Try 2."),
    )),
    Keyword("inflation", parse=parse_inflation, build=_inflation, shown=_shown_inflation,
            stored=lambda inflation: inflation.parts, flags=(
        Flag("inflation", "FACTOR", "Inflate the prior anomalies, or auto.",
             lambda entry: entry if is_auto(entry) else number(entry)),
        amount("rtpp", "ALPHA", "Relax to the prior perturbations.", RTPP),
        amount("rtps", "ALPHA", "Relax to the prior spread.", RTPS),
        amount("posterior_inflation", "FACTOR", "Inflate afterwards.", PosteriorInflation),
        Flag("additive_inflation", "[NAME=]STD", "Add white noise afterwards.",
             number, Form.BY_NAME),
    )),
    Keyword("operator", parse=parse_operator, stored=_stored_operator, flags=(
        Flag("operator", "[FIELD=]MODULE:FUNCTION", "Predicts all observations, or one field's.",
             imported, Form.BY_NAME),
    )),
    Keyword("variables", parse=parse_names, shown=lambda names: names and list(names),
            stored=lambda names: names and sorted(names, key=str), flags=(
        _names("variables", "The variables to update. By default, all."),
    )),
    Keyword("bounds", flags=(
        Flag("bounds", "NAME=LOW:HIGH", "Limits, either of which may be empty: salt=0:",
             limits, Form.NAMED),
    )),
    Keyword("mask", flags=(
        Flag("mask", "[NAME=][FILE:]MASK", "A variable that is true where the state is real.",
             unchanged, Form.REPEATED),
    )),
    Keyword("outliers", parse=_parse_outliers, build=_outliers, flags=(
        amount("outliers", "K", "Reject beyond K standard deviations."),
        amount("moderate", "K", "Widen the errors of outliers. Try 2."),
    )),
    Keyword("error_covariance", parse=_parse_errors, build=_correlated,
            stored=lambda errors: "a matrix" if isinstance(errors, np.ndarray) else errors, flags=(
        _names("correlated_within", "Observations that agree in these share their errors.",
               "COLUMN,...", keyword="within"),
        amount("correlated_fraction", "SHARE", "The share of the error variance. By default 0.5."),
        amount("correlated_length", "LENGTH", "The errors' e-folding distance."),
        amount("correlated_vertical", "LENGTH", "The same, in depth."),
    )),
    Keyword("obs_bias", parse=_parse_bias, build=_bias,
            stored=lambda bias: bias and dataclasses.replace(bias, start=None), flags=(
        Flag("bias_by", "COLUMN", "Estimate a bias for each value, or field.", keyword="obs_bias"),
        _names("bias_anchor", "The groups that are held unbiased.", "GROUP,..."),
        Flag("bias_std", "[FIELD=]STD", "How large the bias may be. By default 1.",
             number, Form.BY_NAME),
        Flag("bias_predictor", "COLUMN[=CENTRE:SCALE]", "A column that the bias is linear in.",
             _predictors, Form.REPEATED),
        amount("bias_memory", "ANALYSES", "Earlier evidence fades over so many. By default 50."),
        Flag("bias_start", "FILE", "An earlier --bias-output, to go on from."),
    )),
    Keyword("static", parse=parse_static, build=_static, flags=_STATIC_FLAGS),
    Keyword("anamorphosis", parse=_parse_anamorphosis, shown=lambda names: list(names) or None,
            stored=lambda names: sorted(names, key=str) or None, flags=(
        _names("anamorphosis", "Update these as probits, so that they keep to --bounds."),
    )),
    Keyword("terrain", parse=parse_terrain, build=_terrain, shown=_unusual_terrain,
            stored=_unusual_terrain, flags=(
        switch("terrain", "Allow for stations' heights above the model's ground, as by default.",
               off="no_terrain"),
        amount("terrain_limit", "METRES", "Leave out stations further from it. By default 500."),
        amount("lapse_rate", "K_PER_KM", "How the air cools with height. By default 6.5."),
        Flag("terrain_height", "NAME", "The variable with the height of the model's ground."),
    )),
    Keyword("stable", default=False, parse=_parse_stable, shown=lambda stable: stable or None,
            stored=lambda stable: stable or None, flags=(
        switch("stable", "Mix the layers of the sea that the analysis has made unstable."),
    )),
    Keyword("max_increment", parse=_parse_max_increment, shown=lambda most: most or None,
            stored=lambda most: most or None, flags=(
        Flag("max_increment", "NAME=SIZE", "The most that a member may change.", number,
             Form.NAMED),
    )),
    Keyword("transform", parse=parse_transform, shown=lambda kinds: kinds or None,
            stored=lambda kinds: kinds or None, flags=(
        Flag("transform", "NAME=log|logit", "Analyse this function of a variable or an observed "
             "field. Or give MODULE:FUNCTION,MODULE:INVERSE.", _transform, Form.NAMED),
    )),
    Keyword("predicted", parse=parse_predicted, build=_predicted, flags=(
        Flag("predicted", "FILE", "A netCDF file of predicted(member, obs), from runs elsewhere."),
    )),
    Keyword("skip_gaps", default=False, parse=_parse_gaps, shown=lambda names: names or None,
            stored=lambda names: names or None, flags=(
        _names("skip_gaps", "Leave the cells of these alone where only some members have a value."),
    )),
    Keyword("rng", parse=Streams.from_rng, shown=lambda streams: streams.seed,
            stored=lambda streams: str(streams.seed), flags=(
        Flag("rng", "SEED", "The seed of random draws.", int, kind=int, alias="seed"),
    )),
)}
# fmt: on
