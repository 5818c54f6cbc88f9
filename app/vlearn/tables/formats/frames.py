"""Columns that have types already: Parquet, pandas and polars frames, and dicts of columns."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vlearn.errors import InvalidInput
from vlearn.tables.formats.packed import Packed
from vlearn.tables.table import Table, check_size, positions


def read_parquet(path: Path, wanted: Collection[str]) -> Table:
    packed = Packed()
    try:
        with path.open("rb") as file:
            headers = list(pl.read_parquet_schema(file))
            check_size(count := pl.scan_parquet(file).select(pl.len()).collect().item(), 0)
            columns = (
                (n, to_cells(pl.read_parquet(file, columns=[n]).to_series()))
                for n in positions(headers, wanted)
            )
            packed.add(np.arange(count) + 1, columns)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InvalidInput("the Parquet file is damaged or cut short; write it again") from None
    return Table(headers, packed.rows, packed.load)


def read_frame(data: Any) -> Table:
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        named = [name for name in data.index.names if name and name not in data.columns]
        pairs = list((data.reset_index(named) if named else data).items())
    elif isinstance(data, pl.DataFrame):
        pairs = [(column.name, column) for column in data]
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    else:
        cure = "give a path, a pandas or polars frame, or a dict of columns"
        raise InvalidInput(f"a {type(data).__name__} is not a table; {cure}")
    for name, values in pairs:
        listed = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | set)
        if not listed or getattr(values, "ndim", 1) != 1:
            raise InvalidInput(f"column {name!r} is not a list; give one value for each row")
        if len(values) != len(pairs[0][1]):
            lengths = f"{len(values)} values but {pairs[0][0]!r} has {len(pairs[0][1])}"
            raise InvalidInput(f"column {name!r} has {lengths}; give one value for each row")
    rows = np.arange(len(pairs[0][1]) if pairs else 0) + 1
    return Table([str(name) for name, _ in pairs], rows, lambda n: to_cells(pairs[n][1]))


def to_cells(values: Any) -> pl.Series:
    """Numbers stay numbers, and all else is spelt as a file would."""
    if not isinstance(values, pl.Series):
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "fiubU":
            return to_cells(pl.Series(np.asarray(values)))
        if hasattr(values, "isna"):
            if isinstance(dtype, np.dtype) and dtype.kind == "M":
                return to_cells(pl.Series(np.asarray(values, dtype="datetime64[us]")))
            values = values.astype(object).where(~values.isna(), None).tolist()
        return pl.Series(
            [one if type(one) is str else _spell(one) for one in values], dtype=pl.String
        )
    if values.dtype.is_float():
        return values.cast(pl.Float64).fill_nan(None)
    if values.dtype.is_integer():
        return values
    if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary, pl.Duration):
        return to_cells(values.to_list())
    return values.cast(pl.String)


def _spell(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else repr(float(value)).removesuffix(".0")
    # pandas gives the text of a SAS file as bytes.
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
