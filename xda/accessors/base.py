"""What the accessors share."""

import functools
import inspect
from collections.abc import Callable

import xarray as xr

from xda.grids.state import Labelled
from xda.keywords import require_known
from xda.messages import listing


def _naming_what_was_meant(method: Callable[..., object]) -> Callable[..., object]:
    """Wrap a method so that an unknown keyword is refused with a hint at the right one."""
    parameters = list(inspect.signature(method).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return method
    known = [parameter.name for parameter in parameters]

    @functools.wraps(method)
    def checked(*arguments: object, **keywords: object) -> object:
        require_known(keywords, known)
        return method(*arguments, **keywords)

    return checked


class Accessor:
    """The base of the accessors, which holds a Dataset, a DataArray or a node of a DataTree."""

    def __init_subclass__(cls) -> None:
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, _naming_what_was_meant(method))

    def __init__(self, data: Labelled | xr.DataTree) -> None:
        self._given = data

    def __repr__(self) -> str:
        kind = type(self)
        calls = (f".{name}" for name in dir(kind) if not name.startswith("_"))
        summary = (kind.__doc__ or "").partition("\n")[0].replace("`", "")
        return f"{summary}\nCalls: {', '.join(calls)}"

    @property
    def _data(self) -> Labelled:
        given = self._given
        if not isinstance(given, xr.DataTree):
            return given
        if given.children and not given.data_vars:
            raise ValueError(
                f"The node {given.path!r} has no variables of its own. Choose one of its groups: "
                f"{listing(given.children)}."
            )
        return given.to_dataset()

    def _prior_for(self, obs: object) -> Labelled:
        """The data, for a call that compares it with `obs` and so relies on its labels."""
        from xda.model_files.profiles.unlabelled import warn_if_unlabelled

        warn_if_unlabelled(data := self._data, obs)
        return data
