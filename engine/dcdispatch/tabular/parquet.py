"""Parquet files, with their faults told as input problems."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dcdispatch.errors import InputError, refuse
from dcdispatch.tabular.text import require_file


@contextmanager
def open_parquet(path: Path) -> Iterator[pq.ParquetFile]:
    require_file(path)
    try:
        # Spark's old stamps are nanoseconds, which overflow unseen outside 1677 to 2262.
        with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
            yield file
    except InputError:
        raise
    except PermissionError:
        raise refuse(path, "cannot be read: permission denied.", "Check its permissions.") from None
    except (pa.ArrowException, OSError, ValueError) as error:
        fault = f"this Parquet file is cut off or damaged ({str(error).splitlines()[0][:120]})."
        remedy = "If it is still being copied, wait for that; otherwise export it again."
        raise refuse(path, fault, remedy) from None
