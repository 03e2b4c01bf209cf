"""An output folder in an object store. It is worked on as a copy on disk, so the rules for folders hold for it too."""

import atexit
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pyarrow import fs

from scalestat.errors import ResourceError, ScalestatError, SpecError
from scalestat.output.folder import JOURNAL, MANIFEST, OWN_NAME, OutputFolder, claim
from scalestat.sources.remote.access import error_code
from scalestat.sources.remote.stores import access_to
from scalestat.spec.load import BUCKET, BUCKETS

PROBE = ".scalestat-probe"


class _Copy:
    def __init__(self, url: str, path: Path) -> None:
        access = access_to(url)
        self.path, self._root, self._store = path, access.path, access.connect()

    def fetch(self) -> dict[str, list[str]]:
        """Scalestat's files, whose hashes are returned. Empty ones stand in for the others."""
        found = self._store.get_file_info(fs.FileSelector(self._root, allow_not_found=True, recursive=True))
        names = {info.path[len(self._root) + 1 :] for info in found if info.is_file}
        for name in names & {MANIFEST, JOURNAL}:
            self._download(name)
        ours = OutputFolder(self.path).ours()
        for name in filter(OWN_NAME.fullmatch, sorted(names - {MANIFEST})):
            with suppress(FileExistsError, NotADirectoryError):  # only in a bucket can `a` and `a/b` both be files
                (self.path / name).parent.mkdir(exist_ok=True)
                (self.path / name).touch()
                if name in ours:
                    self._download(name)
        return ours

    def publish(self, before: dict[str, list[str]]) -> None:
        """No manifest is there while the files change. The journal lets the next run take over from a killed one."""
        now = OutputFolder(self.path).ours()
        pending = {name: [*before.get(name, ()), *now.get(name, ())] for name in before | now}
        self.write(JOURNAL, json.dumps(pending).encode())
        self.delete(MANIFEST)
        for name in sorted(pending.keys() - {MANIFEST}):
            if name in now:
                self._upload(name)
            elif not (self.path / name).exists():
                self.delete(name)
        self._upload(MANIFEST)
        self.delete(JOURNAL)

    def write(self, name: str, content: bytes) -> None:
        with self._store.open_output_stream(f"{self._root}/{name}", compression=None) as remote:
            remote.write(content)

    def delete(self, name: str) -> None:
        if self._store.get_file_info(f"{self._root}/{name}").is_file:
            self._store.delete_file(f"{self._root}/{name}")

    def _download(self, name: str) -> None:
        with self._store.open_input_file(f"{self._root}/{name}") as remote, (self.path / name).open("wb") as local:
            shutil.copyfileobj(remote, local, 8 << 20)

    def _upload(self, name: str) -> None:
        with (
            (self.path / name).open("rb") as local,
            self._store.open_output_stream(f"{self._root}/{name}", compression=None) as remote,
        ):
            shutil.copyfileobj(local, remote, 8 << 20)


@contextmanager
def _explained(url: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause, access = error_code(error) or getattr(error, "strerror", None) or "no answer", access_to(url)
        raise ResourceError(
            f"The folder {access.name} cannot be used ({cause}). Check the bucket, {access.settings}."
        ) from None


@contextmanager
def _stand_in(url: str) -> Iterator[Path]:
    """A temporary folder, which messages call by the URL."""
    if not BUCKET.fullmatch(url):
        raise SpecError(f"Results can be kept at {BUCKETS}.")
    with tempfile.TemporaryDirectory(prefix="scalestat-results-") as parent:
        url = url.rstrip("/")
        name = url.rpartition("/")[2]  # a table of several runs names each by its folder
        (folder := Path(parent, name if re.fullmatch(r"\w[\w .=+-]{0,99}", name) else "results")).mkdir()
        try:
            yield folder
        except ScalestatError as problem:
            problem.args = (str(problem).replace(str(folder), url),)
            raise


@contextmanager
def claim_bucket(url: str, expected: list[str]) -> Iterator[OutputFolder]:
    with _stand_in(url) as path:
        with _explained(url):
            copy = _Copy(url, path)
            before = copy.fetch()
            copy.write(PROBE, b"\n")  # before the fit, and not after it
            copy.delete(PROBE)
        with claim(path, expected) as folder:
            yield folder
        with _explained(url):
            copy.publish(before)


@contextmanager
def fetched(url: str) -> Iterator[Path]:
    """The results at this URL, in a folder on disk."""
    url = url.removesuffix(f"/{MANIFEST}")
    with _stand_in(url) as path:
        with _explained(url):
            _Copy(url, path).fetch()
        yield path


@contextmanager
def lasting_copy(url: str) -> Iterator[Path]:
    """As `fetched`, but the folder stays until the process ends."""
    with ExitStack() as stack:
        yield stack.enter_context(fetched(url))
        atexit.register(stack.pop_all().close)
