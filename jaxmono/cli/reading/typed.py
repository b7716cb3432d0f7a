"""Files whose cells have types: NumPy's, and with the `files` extra Parquet, Feather and Excel."""

import csv
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmono.cli.reading.cells import as_text, tidy
from jaxmono.cli.reading.choosing import NO_NUMBERS, NoColumnError
from jaxmono.cli.reading.collector import Collector
from jaxmono.cli.reading.layout import SAMPLE, Layout, layout_of
from jaxmono.cli.reading.libraries import library, or_damaged
from jaxmono.cli.reading.tables import Table

_ROWS_AT_ONCE, _JUDGED = 2**17, 50


def _layout(names: list[str], columns: list[np.ndarray], is_numeric: list[bool]) -> Layout:
    def texts(column: np.ndarray) -> list[str]:
        if column.dtype.kind == "m":
            return [f"PT{span:.0f}S" for span in abs(column / np.timedelta64(1, "s"))]
        return [*map(as_text, column)]

    rows = zip(*(texts(column[:_JUDGED]) for column in columns), strict=False)
    return Layout(names, np.flatnonzero(is_numeric).tolist(), [*map(list, rows)])


def read_array(path: str, collector: Collector) -> None:
    with or_damaged(".npy file is damaged, or holds objects"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    fields = list(array.dtype.names or ())
    is_table = array.ndim == 2 and (collector.named or 1 not in array.shape)
    columns = [array[field] for field in fields] or list(array.T if is_table else [array])
    for column in columns:
        # Months and years have no length in seconds, and nor has a duration with no unit.
        is_vague = column.dtype.str.endswith(("m8", "m8[Y]", "m8[M]"))
        if is_vague or column.dtype.kind in "cV" or column.size != max(column.shape, default=1):
            raise ValueError(
                f"The array is {column.dtype} of shape {column.shape}. Save a list of real numbers."
            )
    columns = [
        c.reshape(-1) if c.dtype.kind in "biufm" else c.reshape(-1).astype(str) for c in columns
    ]
    layout = _layout(fields or [""] * len(columns), columns, [c.dtype.kind != "U" for c in columns])
    places, size = collector.choose(layout).places, len(columns[0])
    collector.require_few_enough(size)
    for first in range(0, size, _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, size))
        collector.add(rows + 1, [columns[place][rows] for place in places])


def _flattened(batch: Any) -> Any:
    """A checked table, with the fields of its records as columns of their own."""
    import pyarrow as pa

    table = pa.Table.from_batches([batch])
    table.validate(full=True)
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _cells(column: Any, is_measured: bool) -> np.ndarray:
    """Arrow's column as NumPy's. Other types than numbers become Arrow's own text for them."""
    import pyarrow as pa

    kind = column.type
    if is_measured and pa.types.is_decimal(kind):
        return column.cast(pa.string()).cast(pa.float64()).to_numpy()
    if is_measured and pa.types.is_integer(kind) and column.null_count:
        return np.array(column.to_pylist(), object)  # since floats could merge large ones
    if is_measured and any(
        getattr(pa.types, f"is_{k}")(kind) for k in ("integer", "floating", "duration")
    ):
        return column.to_numpy()
    if pa.types.is_nested(kind):
        return np.full(len(column), "a list" * is_measured, object)
    try:
        return column.cast(pa.string()).fill_null("").to_numpy()
    except pa.ArrowException:  # Bytes that are no text become hex.
        chunks = (getattr(chunk, "storage", chunk).to_pylist() for chunk in column.chunks)
        return np.array([(cell or b"").hex() for chunk in chunks for cell in chunk], object)


def _read_arrow(what: str, batches: Callable[..., Iterator[Any]], collector: Collector) -> None:
    """`batches` takes their number of rows, and the columns that they must have if not all."""
    types = library("pyarrow", f"a {what} file").types

    def tables(size: int, names: list[str] | None, measured: int) -> Iterator[Any]:
        with or_damaged(f"{what} file is damaged or cut short"):
            for table in map(_flattened, batches(size, names)):
                columns = table.select(names).columns if names else table.columns
                yield table.schema, [_cells(c, i < measured) for i, c in enumerate(columns)]

    if (first := next(tables(_JUDGED, None, 2**31), None)) is None:
        raise ValueError(f"The {what} file has no rows.")
    (schema, columns), real = first, (types.is_integer, types.is_floating, types.is_decimal)
    is_numeric = [any(test(f.type) for test in real) and "__index" not in f.name for f in schema]
    places, done = collector.choose(_layout(schema.names, columns, is_numeric)).places, 0
    for _, columns in tables(
        _ROWS_AT_ONCE, [schema.names[i] for i in places], len(collector.wanted)
    ):
        collector.require_few_enough(done + len(columns[0]))
        collector.add(done + 1 + np.arange(len(columns[0])), columns)
        done += len(columns[0])


def read_parquet(path: str, collector: Collector) -> None:
    library("pyarrow", "a Parquet file")
    from pyarrow import parquet

    with or_damaged("Parquet file is damaged or cut short"):
        file = parquet.ParquetFile(path, page_checksum_verification=True)
    collector.require_few_enough(file.metadata.num_rows)
    _read_arrow("Parquet", lambda size, names: file.iter_batches(size, columns=names), collector)


def read_feather(path: str, collector: Collector) -> None:
    def batches(size: int, _: Any) -> Iterator[Any]:
        file = library("pyarrow", "a Feather file").ipc.open_file(path)
        for batch in map(file.get_batch, range(file.num_record_batches)):
            batch.validate(full=True)
            yield from (batch.slice(first, size) for first in range(0, len(batch), size))

    _read_arrow("Feather", batches, collector)


def _look_like_days(values: list[Any]) -> bool:
    """Whether numbers have endless decimals, which become whole seconds if they are days."""
    days = np.array([value for value in values if type(value) is float and abs(value) < 1e4])
    are_long = abs(days - days.round(8)) > 1e-13
    return 2 * int(are_long.sum()) > len(days) and np.allclose(
        86_400 * days, (86_400 * days).round(3), 0, 1e-6
    )


def _read_sheet(values: list[list[Any]], within: str, collector: Collector) -> None:
    rows = [[as_text(cell).replace("\n", " ").replace("\r", " ") for cell in row] for row in values]
    sample = [(line, [*map(tidy, row)]) for line, row in enumerate(rows[:SAMPLE], 1)]
    layout = layout_of(sample, collector.named)
    if not (layout.numeric or collector.named):
        raise NoColumnError(NO_NUMBERS)
    table = Table(layout, "\t", collector, within)
    above = layout.header_row or next((line - 1 for line, row in sample if any(row)), 0)
    for place, heading in zip(
        table.choice.places, table.choice.headings[: len(collector.wanted)], strict=False
    ):
        column = [row[place] for row in values[above:]]
        if any(type(cell) is float and cell % 1 > 0 for cell in column):
            collector.settle_mark(".")
        if _look_like_days(column):
            collector.remarks.append(
                f"{heading.name} looks like days, which is how pandas saves durations in a"
                " spreadsheet. If so, the results are in days, of 86,400 seconds each"
            )
        if "" in column:
            collector.remarks.append("an error such as #DIV/0! is read as an empty cell")
    csv.writer(
        text := io.StringIO(), "excel-tab", quoting=csv.QUOTE_ALL, lineterminator="\n"
    ).writerows(rows[above:])
    for _ in table.read([text.getvalue()], above):
        pass


def read_workbook(path: str, collector: Collector) -> None:
    """The first sheet with the wanted column, taking hidden ones last. `Sheet!column` names one."""
    calamine = library("python_calamine", "a spreadsheet")
    damage, failures = "spreadsheet is damaged, encrypted or of another kind", list[ValueError]()
    with or_damaged(damage), open(path, "rb") as file:
        book, shown = (
            calamine.CalamineWorkbook.from_filelike(file),
            calamine.SheetVisibleEnum.Visible,
        )
        hidden = {sheet.name: sheet.visible != shown for sheet in book.sheets_metadata}
    sheets = sorted(hidden, key=hidden.__getitem__)
    for place, (sheet, _, column) in enumerate(
        (name or "").rpartition("!") for name in collector.wanted
    ):
        if sheet in sheets:
            sheets, collector.wanted[place] = [sheet], column or None
    for sheet in sheets:
        with or_damaged(damage):
            values = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        try:
            within = f' of {"hidden " * hidden[sheet]}sheet "{sheet}"' * (len(hidden) > 1)
            return _read_sheet(values, within, collector)
        except NoColumnError as error:
            failures.append(error)
    raise ValueError(" ".join(dict.fromkeys(map(str, failures))) or NO_NUMBERS)
