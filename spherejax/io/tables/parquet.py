"""The columns of a Parquet file, through pyarrow."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.formats import parse_errors
from spherejax.io.tables import limits
from spherejax.io.tables.columnar import Columns


def parquet_columns(file: BinaryIO) -> Columns:
    parquet = import_extra("pyarrow.parquet", "parquet")
    import_extra("pandas", "parquet")
    with parse_errors("it", "Parquet"):
        reader = parquet.ParquetFile(file)
        metadata, names = reader.metadata, reader.schema_arrow.names
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        size, count = sum(g.total_byte_size for g in groups), sum(g.num_rows for g in groups)
        widest = max((_row_length(group) for group in groups if group.num_rows), default=0)
        # pandas stores an index that counts evenly only in its metadata.
        indices = (reader.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in indices
            if isinstance(index, dict) and index["name"] not in (None, *names)
        }
        ranges = {name: values for name, values in ranges.items() if len(values) == count}
        # Read as a dictionary, a text that fills many rows is held once.
        leaves = [reader.schema.column(i) for i in range(metadata.num_columns)]
        texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        reader = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts)
    limits.check_size(size, count)
    limits.check_length(widest, "a row")
    header = [*names, *ranges]

    def column(batch: Any, position: int, start: int) -> Any:
        name = header[position]
        if position >= len(names):
            return np.array(ranges[name][start : start + batch.num_rows])
        # Asking for a name that repeats gives all its columns.
        at = batch.schema.get_all_field_indices(name)[names[:position].count(name)]
        return batch.column(at).to_pandas(integer_object_nulls=True)

    def batches(positions: list[int], rows: int) -> Iterator[list[Any]]:
        wanted = list(dict.fromkeys(names[i] for i in positions if i < len(names)))
        stored, start = reader.iter_batches(rows, columns=wanted, use_threads=False), 0
        while True:
            with parse_errors("it", "Parquet"):
                if (batch := next(stored, None)) is None:
                    return
                arrays = [column(batch, i, start) for i in positions]
            start += batch.num_rows
            yield arrays

    unnamed = "__index_level_"
    return Columns(["" if name.startswith(unnamed) else name for name in header], count, batches)


def _row_length(group: Any) -> int:
    """The mean size of a row in this group. A list of equal values takes almost no bytes."""
    values = sum(group.column(i).num_values for i in range(group.num_columns))
    return int(max(group.total_byte_size, values) // group.num_rows)
