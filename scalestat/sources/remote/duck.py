"""A query on a DuckDB file, through DuckDB's own package, which can tell what a statement is before it runs."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from scalestat.errors import DataError, ResourceError, SpecError
from scalestat.sources.arrow import from_numpy, to_numpy, valid
from scalestat.sources.remote.database import QuerySource, database_file
from scalestat.spec.sections.data import Data

SETTINGS = {"autoinstall_known_extensions": "false", "python_enable_replacements": "false"}
MISREAD = re.compile(r"(BIT|BIGNUM|VARINT|UHUGEINT|TIME WITH TIME ZONE|GEOMETRY)\b")  # in Arrow they mean less, or else
BATCH_ROWS = 65_536


class DuckDbSource(QuerySource):
    def _start(self, data: Data, query: str, base: Path) -> None:
        try:
            import duckdb
        except ImportError:
            raise ResourceError("DuckDB is missing. Install it with: pip install duckdb") from None
        self._failures = (duckdb.Error,)
        in_memory = self._uri.endswith(":memory:")
        path = ":memory:" if in_memory else database_file(self._uri, base)
        if not in_memory:
            with open(path, "rb") as file:
                if file.read(12)[8:] != b"DUCK":  # for other kinds of file DuckDB would look for an extension
                    raise DataError(f"{path} is not a DuckDB database. Check `data.connection`.")
        self._connection = self._open.enter_context(duckdb.connect(path, not in_memory, dict(SETTINGS)))
        self._connection.execute("SET file_search_path = '" + str(base).replace("'", "''") + "'")
        self._connection.execute("SET enable_progress_bar = false")
        # A read-only connection would still run INSTALL and COPY TO.
        if [statement.type for statement in self._connection.extract_statements(query)] != [
            duckdb.StatementType.SELECT
        ]:
            raise SpecError("`data.query` must be one SELECT statement.")
        relation = self._connection.sql(query)
        kinds = list(map(str, relation.types))
        self._take(self._open.enter_context(relation.to_arrow_reader(BATCH_ROWS)))
        for name, kind in zip(self.columns, kinds, strict=True):
            if MISREAD.match(kind):
                self._refuse_type(name, kind)

    def _meant(self, place: int, array: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(array.type) and array.type.unit == "ns":  # in which `infinity` looks like 2262
            values = to_numpy(array)
            values = np.where(np.abs(values) == np.iinfo(np.int64).max, values, values // 1000)
            return from_numpy(values, valid(array)).view(pa.timestamp("us", array.type.tz))
        return super()._meant(place, array)
