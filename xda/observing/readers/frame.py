"""Reading observations from pandas DataFrames and Parquet files."""

import io

import numpy as np
import pandas as pd

from xda.messages import keyword, listing, warn
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text.dialects import refine
from xda.observing.readers.text.header import name_columns, require_few_columns
from xda.observing.readers.unpack import LARGEST, Source, allowance, too_large
from xda.observing.units import split_quantity

DEEPEST_COLUMN = 16


def read_frame(frame: pd.DataFrame, request: Request) -> Records:
    """A frame's columns, and its index where that has a name or holds times."""
    require_few_columns(frame.shape[1], request.source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.reset_index(names="time")
    headings = list(request.header or (str(heading).strip() for heading in frame.columns))
    if len(headings) != frame.shape[1]:
        raise ValueError(
            f"{keyword('header')} has {len(headings)} names, but {request.source} has "
            f"{frame.shape[1]} columns. Name every column, in order."
        )
    columns, named = {}, name_columns(headings, request.source, request)
    for (name, units), (_, series) in zip(named, frame.items(), strict=True):
        numbers, held = split_quantity(name, series)
        if held is not None:
            series, units = pd.Series(numbers), held
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = pd.Series(np.asarray(series))
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            values = series.dt.tz_convert(None).to_numpy()
        elif isinstance(series.dtype, np.dtype):
            values = series.to_numpy()
        else:
            numeric = pd.api.types.is_numeric_dtype(series.dtype)
            values = series.to_numpy(float if numeric else object, na_value=np.nan)
        columns[name] = Column(values, {"units": units} if units else {})
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            columns[name] = columns[name].described(utc=True)
    return refine(Records(request.source, columns, tabular=True), request)


def read_parquet(source: Source, request: Request) -> Records:
    """The columns of a Parquet file. A struct's parts are named as in ``position.lon``."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            f"{source.name} is a Parquet file, which needs pyarrow. Install that, or xda's extra "
            "'parquet'."
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(source.raw))
        about = file.metadata
        require_few_columns(about.num_columns, source.name)
        if any(column.path.count(".") > DEEPEST_COLUMN for column in file.schema):
            raise ValueError(
                f"{source.name} has columns nested more than {DEEPEST_COLUMN} deep, which is the "
                "limit. Save it with flat columns."
            )
        # A column of one value takes next to nothing on disk, so only the cells tell its size.
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if 8 * about.num_rows * about.num_columns > LARGEST:
            raise too_large(source.name, LARGEST)
        if max(stored, 8 * about.num_rows) > allowance(len(source.raw)):
            raise too_large(source.name, allowance(len(source.raw)))
        table = file.read()
        while any(pyarrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        if lists := [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]:
            warn(f"{listing(lists)} in {source.name} hold lists, and were left out.")
        frame = table.drop_columns(lists).to_pandas(date_as_object=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{source.name} is damaged ({error}). Fetch it again.") from None
    stated = {field.name: (field.metadata or {}) for field in table.schema}
    records = read_frame(frame, request)
    for name, column in records.columns.items():
        keys = [key for key in (b"units", b"standard_name") if key in stated.get(name, ())]
        records.columns[name] = column.described(
            **{k.decode(): stated[name][k].decode() for k in keys}
        )
    return records
