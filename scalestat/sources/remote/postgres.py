"""A query on PostgreSQL. The driver passes some types on as the server stores them, which is not what they mean."""

import re
from pathlib import Path

import adbc_driver_manager as adbc
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalestat.sources.arrow import from_numpy, is_list, scalar, to_numpy, valid
from scalestat.sources.remote.database import AdbcSource
from scalestat.spec.sections.data import Data

SENT_AS_TEXT = ("numeric", "xml", "citext")
LISTS = ("_int2", "_int4", "_int8", "_text", "_varchar", "_bpchar", "_name")
EPOCHS = {32: 10_957, 64: 10_957 * 86_400_000_000}  # by width: the server counts days or microseconds from 2000


class PostgresSource(AdbcSource):
    def _start(self, data: Data, query: str, base: Path) -> None:
        self._connect(re.sub(r"^postgres(?:ql)?(?:\+\w+)?://", "postgresql://", self._uri))
        with adbc.AdbcStatement(self._connection) as statement:
            statement.set_sql_query("SET default_transaction_read_only = on")
            statement.execute_update()
        # These come first: the connection is busy while the result streams.
        self._money_unit = 10.0 ** self._rows("SELECT scale(1::money::numeric) AS places")[0]["places"]
        catalog = self._rows(
            "SELECT oid::int8 AS oid, typname::text AS name, typtype = 'e' AS is_enum FROM pg_catalog.pg_type "
            "WHERE typrelid = 0 AND typcategory <> 'A'"
        )
        self._take(self._execute(query + "\n"))
        self._types = []
        by_oid = {f"unnamed<oid:{row['oid']}>": row for row in catalog}
        for name, field in zip(self.columns, self._result.schema, strict=True):
            kind = (field.metadata or {}).get(b"POSTGRESQL:type", b"").decode()
            row = by_oid.get(kind, {"name": "row or array" if "<" in kind else kind, "is_enum": False})
            self._types.append(row["name"])
            if row["is_enum"] or row["name"] in SENT_AS_TEXT:
                self._refused.pop(name, None)
            elif name in self._refused or is_list(field.type) and kind not in LISTS:
                self._refuse_type(name, re.sub("^_(.*)", r"\1[]", row["name"]))
        pairs = zip(self.columns, self._types, strict=True)
        self.untyped = frozenset(name for name, kind in pairs if kind == "numeric")

    def _rows(self, query: str) -> list[dict]:
        return self._execute(query).read_all().to_pylist()

    def _meant(self, place: int, array: pa.Array) -> pa.Array:
        array, kind = super()._meant(place, array), self._types[place]
        if kind == "money":
            return pc.divide(array.cast(pa.float64(), safe=False), scalar(self._money_unit))
        if kind == "numeric":
            return pc.if_else(pc.equal(array, scalar("nan")), pa.nulls(1, array.type)[0], array)
        if pa.types.is_date(array.type) or pa.types.is_timestamp(array.type):
            return _with_infinity(array)
        if pa.types.is_time(array.type) and (to_numpy(array.view(pa.int64())) == 86_400_000_000).any():
            self._refuse_type(self.columns[place], "time, with the value 24:00")
        return array.view(pa.uint32()) if kind == "oid" else array


def _with_infinity(array: pa.Array) -> pa.Array:
    """The driver adds 30 years to the largest number too, which wraps round to lie beside `-infinity`."""
    values = to_numpy(array)
    limits, stored = np.iinfo(values.dtype), values - values.dtype.type(EPOCHS[array.type.bit_width])
    # A real date that wrapped round stays far out, where it is refused.
    values = np.where(stored == limits.max, limits.max, np.where(stored == limits.min, -limits.max, values))
    return from_numpy(values.astype(stored.dtype), valid(array)).view(array.type)
