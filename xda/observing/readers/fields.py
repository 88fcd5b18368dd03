"""Choosing among the observed quantities of a file that holds several, and joining them."""

from collections.abc import Mapping

import numpy as np

from xda.messages import by_front_end, keyword, listing, suggestion, warn
from xda.observing.readers.records import Column, NotInFile, Records, Request, find_name


def chosen_fields(names: list[str], request: Request, aliases: Mapping[str, str] = {}) -> list[str]:
    """The quantities among `names` that `value` or `field` asks for. By default, all of them."""
    if request.value is not None:
        found = request.require("value", request.value, dict.fromkeys([*names, *aliases]))
        return [found if found in names else aliases[found]]
    if request.field is None or (isinstance(request.field, str) and len(names) == 1):
        wanted = names
    elif isinstance(request.field, str):
        wanted = [find_name(request.field, names) or request.field]
    else:
        wanted = list(request.field)
    return present_fields(wanted, names, request)


def present_fields(wanted: list[str], names: list[str], request: Request) -> list[str]:
    """The `wanted` fields that a file has. It may lack some only if several files are read."""
    for name in wanted or [""]:
        if name not in names and request.several and set(names) & set(wanted):
            warn(f"Some of the files have no observations of {name!r}.")
        elif not names:
            remedy = f"Keep more flags with {keyword('qc')}"
            remedy = "Check the file" if request.qc is None else remedy
            raise NotInFile(f"{request.source} gives no observations at all. {remedy}.")
        elif name not in names:
            mapping = "; or map several, as in field={name_in_file: name_in_state}"
            raise NotInFile(
                f"{request.source} has observations of {listing(names, 60)}, but none of {name!r}."
                f"{suggestion(name, names)} Pick one with {keyword('value')}, and name the state "
                f"variable with {keyword('field')}{by_front_end(python=mapping, command='')}."
            )
    return [name for name in wanted if name in names]


def stacked(parts: list[tuple[str, Records]], request: Request) -> Records:
    """Join the observations of some fields. If they are several, columns give field and units."""
    sizes = [len(part.columns[str(part.value)].values) for _, part in parts]
    tables = [dict(part.columns) for _, part in parts]
    measured = [table.pop(str(part.value)) for table, (_, part) in zip(tables, parts, strict=True)]
    values = np.concatenate([column.values for column in measured])
    several = isinstance(request.field, Mapping) or len({field for field, _ in parts}) > 1
    name = "value" if several else parts[0][0]
    columns = {name: Column(values, {} if several else measured[0].attrs)}
    if several:
        labels = {"field": [field for field, _ in parts]}
        for key in ("units", "standard_name"):
            labels[key] = [str(column.attrs.get(key, "")).strip() for column in measured]
        for key, texts in labels.items():
            if any(texts):
                cells = np.array([text or np.nan for text in texts], object)
                columns[key] = Column(np.repeat(cells, sizes))
    for key in dict.fromkeys(key for table in tables for key in table if key not in columns):
        first = next(table[key] for table in tables if key in table)
        absent = np.datetime64("NaT", "s") if first.values.dtype.kind == "M" else np.nan
        pieces = [
            table[key].values if key in table else np.full(size, absent)
            for table, size in zip(tables, sizes, strict=True)
        ]
        columns[key] = Column(np.concatenate(pieces), first.attrs)
    roles = {role: key for _, part in parts for role, key in part.roles.items()}
    return Records(request.source, columns, value=name, roles=roles)
