"""Reading the keyword `covariance`, where it names models, and a model from its own text."""

import ast
import math
from collections.abc import Hashable, Mapping
from typing import Any, Literal, TypeAlias

import xarray as xr

from xda.covariances.models import Covariance, Matern
from xda.keywords import is_auto
from xda.messages import keyword, listing

#: A model, or the word that asks for one to be fitted.
Choice: TypeAlias = Covariance | Literal["auto"]
#: One choice for all variables, or one for each.
Choices: TypeAlias = Choice | dict[Hashable, Choice]
#: What a user may give for those: text stands for the model that prints as it.
ModelLike: TypeAlias = Covariance | str | xr.DataArray | Mapping[Any, Covariance | str]


def parse_models(value: object) -> Choices | None:
    """The models that `value` gives, or None if it is another kind of covariance."""
    if isinstance(value, xr.DataArray) and value.dtype.kind in "OUT":
        if len(texts := set(value.values.ravel().tolist())) != 1:
            raise ValueError(f"{keyword('covariance')} has {len(texts)} models. Select one.")
        value = texts.pop()
    if isinstance(value, str):
        value = "auto" if is_auto(value) else _from_text(value)
    if isinstance(value, Covariance | str):
        return value  # type: ignore[return-value]
    if not isinstance(value, Mapping):
        return None
    found: dict[Hashable, Any] = {name: parse_models(one) for name, one in value.items()}
    # The record of an analysis may hold the models of several variables.
    found = {n: one.get(n) if isinstance(one, dict) else one for n, one in found.items()}
    others = [name for name, one in found.items() if one is None]
    if others and len(others) < len(found):
        raise ValueError(
            f"{keyword('covariance')} has a model for some variables, and none for "
            f"{listing(others)}. Give each an xda.Matern or 'auto', or leave those out."
        )
    return None if len(others) == len(found) else found


def as_text(models: Mapping[Hashable, Covariance], *, named: bool) -> str:
    """The text that `parse_models` reads as these models. One model need not be `named`."""
    if named or len(models) > 1:
        return repr({str(name): model for name, model in models.items()})
    return repr(next(iter(models.values())))


def _from_text(text: str) -> Any:
    """The model that prints as `text`. The text is read, and never run."""
    try:
        found = _value(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError:
        found = None
    if not isinstance(found, Covariance | dict):
        raise ValueError(
            f"{keyword('covariance', text)} is not understood. Give 'auto', or a model such as "
            "Matern(std=1.5, length=100, smoothness=0.5)."
        )
    return found


def _value(node: ast.expr | None) -> Any:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _value(left) + _value(right)
        case ast.Call(ast.Name("Matern") | ast.Attribute(ast.Name("xda"), "Matern"), given, named):
            return Matern(*map(_value, given), **{str(k.arg): _value(k.value) for k in named})
        case ast.Dict(keys, values):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
        case ast.Tuple(parts):
            return tuple(map(_value, parts))
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand)
        case ast.Name("inf"):
            return math.inf
        case ast.Constant(constant):
            return constant
    raise SyntaxError
