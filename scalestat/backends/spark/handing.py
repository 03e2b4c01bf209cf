"""From the driver to the executors: pieces for them to read where they can, and otherwise the rows themselves."""

import functools
import hashlib
import itertools
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from scalestat.backends.packing import pack
from scalestat.backends.spark import records, tasks
from scalestat.backends.spark.executors import answers
from scalestat.backends.spark.plans import Plan, routed
from scalestat.sources.files import File
from scalestat.sources.source import Piece, Source

if TYPE_CHECKING:
    from scalestat.backends.spark.cluster import Cluster

TASK_BYTES = 1 << 20  # of rows, which may travel with each task; more are uploaded
PIECES_BYTES = 16 << 20  # pieces that take more hold rows themselves
UPLOAD_BYTES = 32 << 20
UPLOAD = {"spark.sql.execution.arrow.pyspark.enabled": "true", "spark.sql.execution.arrow.localRelationThreshold": "0"}


def _shares(items: Sequence[Any], partitions: int) -> list[Sequence[Any]]:
    cuts = [-(-len(items) * place // partitions) for place in range(partitions + 1)]
    return [items[start:stop] for start, stop in itertools.pairwise(cuts)]


def _same_files(files: Sequence[File]) -> list[Any]:
    """A path may name another file on another machine. A store's answer is the same for all of its objects."""
    ends = [files[0], files[-1]]
    for file in (file for file in files if file.store is None or file in ends):
        file.check_unchanged()
    return [file.fingerprint(False) for file in ends]


def _first_rows(piece: Piece) -> str:
    rows = [batch.table.slice(0, 256).to_pylist() for batch in itertools.islice(piece.read(), 1)]
    return hashlib.sha256(repr(rows).encode()).hexdigest()


def can_read(cluster: "Cluster", source: Source, piece: Piece) -> bool:
    """Whether every executor that there is now finds the input as the driver does."""
    if not cluster.has_executors:
        return True
    files = list(source.files)
    witness: Callable[[], Any] = (
        functools.partial(_same_files, files) if files else functools.partial(_first_rows, piece)
    )
    expected = witness()
    return all(answer == expected for answer in answers(cluster, witness))


def _load_pieces(shares: bytes, index: int, _: tasks.Batches) -> tasks.Positioned:
    return (((number,), batch) for number, piece in pickle.loads(shares)[index] for batch in piece.read())


def shared_pieces(pieces: Sequence[Piece], partitions: int) -> tasks.Load | None:
    """None if the pieces cannot travel."""
    from pyspark import cloudpickle

    try:
        shares = cloudpickle.dumps(_shares(list(enumerate(pieces)), partitions))
    except (TypeError, pickle.PicklingError):
        return None
    return functools.partial(_load_pieces, shares) if len(shares) <= PIECES_BYTES else None


def _uploaded(cluster: "Cluster", rows: list[records.Row], lot: int) -> Any:
    from scalestat.backends.spark.cluster import SCHEMA

    for key, value in UPLOAD.items():
        cluster.settings.set(key, value)
    table = pa.Table.from_batches(records.encoded(rows, lot))
    cluster.bytes_sent += table.nbytes
    return cluster.named(cluster.call(lambda: cluster.session.createDataFrame(table.to_pandas(), SCHEMA)))


def handed(cluster: "Cluster", items: Iterable[Any], partitions: int) -> tuple[Plan, tasks.Load]:
    """The items in their order, spread evenly."""
    packed = ((number, pack(((number,), item))) for number, item in enumerate(items))
    lots, held, size, last = list[Any](), [], 0, 0
    for last, kind, data in records.rows_of(packed, cluster.new_folder()):
        held.append((last, kind, bytes(data)))
        if (size := size + len(data)) >= UPLOAD_BYTES:
            lots.append(_uploaded(cluster, held, len(lots)))
            held, size = [], 0
    if not lots and size <= TASK_BYTES:
        whole = [[row[1:] for row in rows] for _, rows in itertools.groupby(held, lambda row: row[0])]
        shares = [list(itertools.chain.from_iterable(share)) for share in _shares(whole, partitions)]
        return cluster.slots(partitions), functools.partial(tasks.load_listed, shares)
    lots += [_uploaded(cluster, held, len(lots))] if held else []
    while len(lots) > 1:  # in pairs, since a plan's depth is limited
        lots = [left.union(right) for left, right in zip(lots[::2], lots[1::2], strict=False)] + lots[len(lots) & ~1 :]
    return routed(Plan(lots[0], None), (0, last), partitions), tasks.load_cached
