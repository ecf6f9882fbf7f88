"""Parquet files. Their values are read as text, so that every rule for CSV holds for them too."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucran_emulator.files.isolation import run_isolated
from ucran_emulator.files.opening import open_file, reporting_damage
from ucran_emulator.files.sheets import Batch, HeadedRows, require_rows
from ucran_emulator.files.unpacking import require_size
from ucran_model import InputError

_BATCH_CELLS = 200_000


def parquet_rows(path: str) -> HeadedRows:
    from pyarrow.parquet import ParquetFile

    with open_file(path) as file, reporting_damage():
        table = ParquetFile(file)
        require_rows(table.metadata.num_rows)
        header = table.schema_arrow.names

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        first = 1
        stream = run_isolated(columns_as_text, path, [header[at] for at in positions])
        for batch in pa.ipc.open_stream(stream):
            yield Batch(first + np.arange(len(batch)), batch.columns)
            first += len(batch)

    return HeadedRows("Parquet", header, batches, "row", is_fixed=False)


def columns_as_text(path: str, names: list[str]) -> bytes:
    """An Arrow stream of those columns. Run it isolated."""
    from pyarrow.parquet import ParquetFile

    sink, schema = pa.BufferOutputStream(), pa.schema((name, pa.string()) for name in names)
    rows = 0
    with open_file(path) as file, reporting_damage(), pa.ipc.new_stream(sink, schema) as stream:
        size = max(_BATCH_CELLS // len(names), 1)
        table = ParquetFile(file, pre_buffer=False)
        for batch in table.iter_batches(size, columns=list(set(names)), use_threads=False):
            texts = pa.record_batch([_as_text(batch[name], name) for name in names], schema=schema)
            require_size(sink.tell() + texts.nbytes)
            require_rows(rows := rows + len(texts))
            stream.write_batch(texts)
    return bytes(sink.getvalue())


def _as_text(column: pa.Array, name: str) -> pa.Array:
    kind = column.type
    if pa.types.is_timestamp(kind):  # in UTC, whatever zone it is shown in
        column = column.cast(pa.timestamp(kind.unit))
    elif pa.types.is_duration(kind):
        column = pc.divide(column, pa.scalar(1, pa.duration("s")))
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"the column {name[:40]!r} holds {str(kind)[:40]}; save it as numbers, times or text"
        ) from None
