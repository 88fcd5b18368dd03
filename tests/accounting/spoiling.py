"""Ways to spoil one label of a Dataset or a table, and the test of what must then happen."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import xda

#: For some units, other spellings of them, and other units with the scale and offset to those.
SPELLINGS = {
    "degC": ["degrees Celsius", "celsius degree", "°C", "Deg. C", "degree_C", "C"],
    "K": ["kelvin", "degK", "Kelvin", "degrees K"],
    "m": ["meters", "Metres", "METERS", "M"],
    "m s-1": ["m/s", "m s^{-1}", "meter second-1", "ms-1", "m.s-1"],
    "Pa": ["pascal", "N m-2"],
    "dbar": ["decibar", "db", "DBAR"],
    "degrees_east": ["degrees", "degree_E", "deg", "Degrees East", "degreesE"],
    "degrees_north": ["degrees", "degree_N", "deg", "Degrees North", "degreesN"],
    "radian": ["rad", "Radians"],
}
RESCALED = {
    "degC": {"K": (1, 273.15), "degF": (1.8, 32)},
    "K": {"degC": (1, -273.15), "degF": (1.8, -459.67)},
    "m": {"cm": (100, 0), "km": (1e-3, 0), "ft": (1 / 0.3048, 0)},
    "m s-1": {"cm s-1": (100, 0), "knots": (3600 / 1852, 0)},
    "Pa": {"hPa": (0.01, 0), "kPa": (1e-3, 0)},
    "dbar": {"bar": (0.1, 0), "kPa": (10, 0)},
    "m2 s-2": {"km2 s-2": (1e-6, 0)},
    "degrees_east": {"radians": (np.pi / 180, 0), "degrees_west": (-1, 0)},
    "degrees_north": {"radians": (np.pi / 180, 0), "degrees_south": (-1, 0)},
    "radian": {"degrees": (180 / np.pi, 0)},
}
#: The attributes that name other variables.
REFERENCES = ("coordinates", "bounds", "ancillary_variables", "formula_terms", "grid_mapping")


class Spoilt(NamedTuple):
    """What was done, the input after that, and the words of which a message must have one."""

    how: str
    data: object
    words: list


def other_names(name, rng):
    nonsense = "".join(rng.choice(list("bgjqvw"), 5))
    names = [nonsense, name.upper(), name.lower(), name.title(), f"{name}_1", f"my_{name}"]
    return [new for new in dict.fromkeys(names) if new != name]


def spoil_dataset(data, observed, rng):
    """Each way to rename, respell, rescale or remove one label. The `observed` keep their names."""
    for name, variable in data.variables.items():
        if name not in observed and name != "member":
            for new in other_names(name, rng):
                if new not in data.variables and new not in data.dims:
                    yield Spoilt(f"{name} as {new}", _renamed(data, name, new), [name, new])
            yield Spoilt(f"no {name}", data.drop_vars(name), [name])
        for key, value in variable.attrs.items():
            others = {k: v for k, v in variable.attrs.items() if k != key}
            changes = {
                f"no {name}.{key}": others,
                f"{name}.{key.title()}": others | {key.title(): value},
            }
            if key in ("positive", "calendar", "standard_name", "cell_methods"):
                changes[f"{name}.{key} in capitals"] = others | {key: value.upper()}
            for spelling in SPELLINGS.get(value, ()) if key == "units" else ():
                changes[f"{name} in {spelling}"] = others | {key: spelling}
            for how, attrs in changes.items():
                yield Spoilt(how, _with(data, name, variable.values, attrs), [name, key])
        for units, (scale, offset) in RESCALED.get(variable.attrs.get("units"), {}).items():
            is_error = bool(re.search("err|bias", name.lower()))
            values, attrs = variable.values * scale + offset * (not is_error), {"units": units}
            new = _with(data, name, values, variable.attrs | attrs)
            yield Spoilt(f"{name} in {units}", new, [name, units])
    for key in data.attrs:
        new = data.copy()
        del new.attrs[key]
        yield Spoilt(f"no global {key}", new, [key])


def _renamed(data, name, new):
    data = data.rename({name: new}).copy()
    for variable in data.variables.values():
        for key in variable.attrs.keys() & REFERENCES:
            variable.attrs = variable.attrs | {
                key: re.sub(rf"\b{name}\b(?!:)", new, variable.attrs[key])
            }
    return data


def _with(data, name, values, attrs):
    return data.assign({name: (data.variables[name].dims, values, attrs)})


def spoil_table(frame, observed, rng):
    """Each way to spoil one heading, or the spelling of one column, of a DataFrame."""
    for heading in frame.columns:
        name, units = re.fullmatch(r"(.*?)(?: \((.*)\))?", heading).groups()
        changes = {}
        if name not in observed:
            for new in other_names(name, rng):
                changes[f"{new} ({units})" if units else new] = frame[heading]
        if units:
            changes |= {name: frame[heading], f"{name} [{units}]": frame[heading]}
            changes |= {f"{name} ({new})": frame[heading] for new in SPELLINGS.get(units, ())}
        for new, (scale, offset) in RESCALED.get(units, {}).items():
            values = frame[heading] * scale + offset * ("err" not in name)
            changes |= {f"{name} ({new})": values}
            changes |= {f"{name}_{new}": values} if name not in observed else {}
        for new, values in changes.items():
            spoilt = frame.assign(**{heading: values}).rename(columns={heading: new})
            yield Spoilt(f"{heading} as {new}", spoilt, [name, new.partition(" (")[0]])
        if name == "time":
            for new, values in _other_times(pd.to_datetime(frame[heading])):
                spoilt = frame.assign(time=values).rename(columns={heading: new})
                yield Spoilt(f"time as {new}: {values[0]}", spoilt, [name, new])


def _other_times(times):
    seconds = (times - pd.Timestamp("1970")) // pd.Timedelta("1s")
    for heading in ("time", "when", "ObsEpoch"):
        yield heading, seconds
        yield heading, seconds * 1000
        for spelling in ("%Y%m%d%H%M", "%Y_%m_%d_%H_%M", "%d %b %Y %H:%M", "%Y-%m-%d_%H:%M:%S"):
            yield heading, times.dt.strftime(spelling)
    later = (times + pd.Timedelta("2h")).dt.strftime("%Y-%m-%d %H:%M")
    yield from (("time (UTC+2)", later), ("time_local", later), ("time", later + "+02:00"))


def outcome(prepare, data, right=None):
    """The numbers that an analysis works with, or None after an error, and all that was said.

    `prepare` makes the prior and the table from `data`. They are analysed unless they give `right`.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            prior, obs = prepare(data)
            seen, errors = prior.da.innovations(obs), []
            used = seen.isel(obs=seen["status"].values == "used")
            # In units of the spread, so that the state's own units do not count.
            found = (
                np.array([used["innovation"], used["error_std"]])
                / used["predicted"].std("member").values
            )
            if not _is_same(found, right):
                prior.enkf.analyze(obs)
        except (ValueError, TypeError, KeyError) as error:
            found, errors = None, [str(error)]
    return found, [str(w.message) for w in caught if w.category is xda.XdaWarning] + errors


def _is_same(found, right):
    alike = found is not None and right is not None and found.shape == right.shape
    return alike and np.allclose(found, right, atol=2e-3)


def require_no_silent_faults(prepare, clean, spoilt, also, untraceable=()):
    """Fail if a spoiling changes the result, with no message that names the label.

    `also` has other words for a label, by its name. The spoilings that match one of the patterns
    `untraceable` leave a file that is as good as any other.
    """
    right, said = outcome(prepare, clean)
    assert said == []
    assert right.size
    faults = []
    for how, data, words in spoilt:
        if any(re.fullmatch(pattern, how) for pattern in untraceable):
            continue
        found, said = outcome(prepare, data, right)
        words = [*words, *filter(None, also.get(words[0], "").split(","))]
        text = " ".join(said).lower()
        named = any(re.search(rf"(?<!\w){re.escape(word.lower())}", text) for word in words)
        if not (_is_same(found, right) or named):
            faults.append(f"{how}: {said or 'nothing was said'}")
    assert not faults, "\n".join(["", *faults])
