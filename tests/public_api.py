"""The public API: its callables, and a line of text for each name, parameter and flag."""

import dataclasses
import inspect

import click
import xarray as xr

import xda
from xda.cli import main
from xda.inspecting.inspection import Inspection

_DATA = xr.Dataset()
_ACCESSORS = {f".{name}": getattr(_DATA, name) for name in ("enkf", "kalman", "variational", "da")}


def _parameters(name, function):
    """A positional parameter has its place, so that moving it shows. Adding one does not."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        where = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "**"}.get(p.kind, f"at {place}")
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}({p.name}{default}) {where}"


def _members(name, kind):
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
    for key, member in inspect.getmembers(kind):
        if inspect.isroutine(member) and (key[0] != "_" or key == "__call__"):
            yield from _parameters(f"{name}.{key}", member)
        elif key[0] != "_" and key not in fields:
            yield f"{name}.{key}"


def callables():
    """Each function, class and method once, by the name that its source gives it."""
    modules = xda, xda.models, xda.experiments
    values = [getattr(module, key) for module in modules for key in module.__all__]
    found = [*filter(callable, values), type(_DATA.da.plot), Inspection]
    for kind in [*filter(inspect.isclass, found), *map(type, _ACCESSORS.values())]:
        for key, member in inspect.getmembers(kind, inspect.isroutine):
            ours = getattr(member, "__module__", "") or ""
            if ours.startswith("xda.") and (key[0] != "_" or key == "__call__"):
                found.append(member)
    return {value.__qualname__: value for value in found}


def lines():
    for module in (xda, xda.models, xda.experiments):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            is_class = inspect.isclass(value)
            if not callable(value) or (is_class and issubclass(value, Exception)):
                yield name
                continue
            yield from _parameters(name, value)
            yield from _members(name, value) if is_class else ()
    for name, accessor in (_ACCESSORS | {".da.plot": _DATA.da.plot}).items():
        yield from _members(name, type(accessor))
    yield from (f"xda experiment {name}" for name in xda.experiments.NAMES)
    for name, command in main.commands.items():
        for p in command.params:
            flags = p.opts + p.secondary_opts if isinstance(p, click.Option) else [p.name.upper()]
            yield from (f"xda {name} {flag}{' required' * p.required}" for flag in flags)


if __name__ == "__main__":
    print(*lines(), sep="\n")
