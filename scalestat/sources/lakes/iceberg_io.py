"""How pyiceberg gets at a table's files."""

from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO

from scalestat.sources.files import is_url
from scalestat.sources.lakes.table_files import TableFiles


class TableIO(PyArrowFileIO):
    def __init__(self, files: TableFiles) -> None:
        super().__init__()
        self._files = files

    def new_input(self, location: str) -> PyArrowFile:
        if not is_url(location):
            return super().new_input(location)
        store, path = self._files.locate(location)
        return PyArrowFile(location, path, store)
