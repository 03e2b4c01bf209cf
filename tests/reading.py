"""Loading data as a run does, for the tests of reading."""

import json
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from scalestat.backends.local.backend import LocalBackend
from scalestat.sources.load import load_dataset
from scalestat.sources.opening import open_source
from scalestat.spec.needs import Needs
from scalestat.spec.sections.data import Data


def load(path=None, *, values=None, labels=(), sets=(), keep=True, block_rows=65_536, frame=None, **keys):
    """Columns that are given no other use are values. `reads` counts the batches that were read."""
    data = Data(path=path and [str(one) for one in (path if isinstance(path, list) else [path])], **keys)
    reads = []
    with LocalBackend(threads=2) as backend, open_source(data, Path.cwd(), block_rows, frame) as source:
        values = set(source.columns) - {*labels, *sets} if values is None else values
        needs = Needs(frozenset(values), frozenset(labels), frozenset(sets))

        def read(source, columns):
            return backend.read(source, columns).map(lambda batch: reads.append(1) or batch)

        dataset = load_dataset(read, source, needs, data, keep)
        reads_to_load = len(reads)
        frames = list(dataset.frames.stream())
        return SimpleNamespace(
            columns={name: [cell for one in frames for cell in one.table[name].to_pylist()] for name in needs.columns},
            kinds=dataset.kinds,
            notes=" ".join(dataset.notes),
            details=dataset.details,
            frames=frames,
            reads=reads_to_load,
            fingerprints=source.fingerprints(),
        )


READ_PIECES = """
import json, pickle, sys
cells = lambda pieces: [x for piece in pieces for batch in piece.read() for x in batch.table.column(0).to_pylist()]
print(json.dumps(list(map(cells, pickle.load(sys.stdin.buffer)))))
"""


def read_elsewhere(paths, column):
    """Each input's column, from pieces that another process reads, as an executor does."""
    pieces = [open_source(Data(path=str(path)), Path.cwd(), 1000).pieces([column]) for path in paths]
    return json.loads(subprocess.check_output([sys.executable, "-c", READ_PIECES], input=pickle.dumps(pieces)))


def saved(folder, text, name="data.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
