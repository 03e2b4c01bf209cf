"""The output folder: claimed before the fit, filled in a staging folder, and replaced with the manifest last."""

import hashlib
import json
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

from scalestat.errors import ResourceError, SpecError, listing

MANIFEST = "manifest.json"
LOCK = ".scalestat-lock"
STAGING = ".scalestat-staging"
JOURNAL = ".scalestat-journal"  # the files of a commit under way, so that those of a killed one are known as ours
OWN_NAME = re.compile(r"(?:\w+/)?\w[\w.-]*")  # whatever a manifest says, nothing outside the folder is ours


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._new, self._old = path / STAGING / "new", path / STAGING / "old"
        self._staged: list[str] = []

    def stage(self, name: str) -> Path:
        """Where to write the file that will be `name`."""
        self._staged.append(name)
        (self._new / name).parent.mkdir(parents=True, exist_ok=True)
        return self._new / name

    def write_text(self, name: str, text: str) -> None:
        self.stage(name).write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

    def hashes(self) -> dict[str, str]:
        return {name: sha256(self._new / name) for name in sorted(self._staged) if name != MANIFEST}

    def refuse_foreign(self, names: list[str]) -> None:
        ours = self.ours()
        foreign = [name for name in names if os.path.lexists(self.path / name) and name not in ours]
        parents = {str(PurePosixPath(name).parent) for name in names}
        foreign += [name for name in parents if os.path.lexists(self.path / name) and not (self.path / name).is_dir()]
        if foreign:
            raise SpecError(
                f"The output folder {self.path} holds {listing(foreign)}, which no manifest there lists as written "
                "by scalestat. Nothing was overwritten: move them away, or choose another folder with --output."
            )

    def ours(self) -> dict[str, list[str]]:
        """The files that earlier runs wrote, with the hashes that they may have."""
        ours: dict[str, list[str]] = {}
        with suppress(FileNotFoundError, IsADirectoryError, ValueError, LookupError, TypeError, RecursionError):
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if "scalestat" in manifest["versions"]:
                ours = {name: [digest] for name, digest in dict(manifest["outputs"]).items()} | {MANIFEST: []}
        with suppress(FileNotFoundError, ValueError, TypeError):
            ours |= json.loads((self.path / JOURNAL).read_bytes())
        return {name: digests for name, digests in ours.items() if OWN_NAME.fullmatch(name)}

    def commit(self, hashes: dict[str, str]) -> None:
        """Move the staged files in. If that fails part way, the earlier ones are put back."""
        names = [*hashes, MANIFEST]
        self.refuse_foreign(names)
        ours = self.ours()
        # A stale file that has been edited since is the user's now.
        stale = [name for name in ours if name not in names and _has_hash(self.path / name, ours[name])]
        pending = {name: [*ours.get(name, ()), digest] for name, digest in hashes.items()}
        (self._new / JOURNAL).write_text(json.dumps(ours | pending), encoding="utf-8")
        for name in (*names, JOURNAL):
            _flush(self._new / name)
        for name in (*names, *stale, JOURNAL):
            if (self.path / name).is_file():
                _keep(self.path / name, self._old / name)
        touched: list[str] = []
        try:
            for name in (JOURNAL, *hashes, *stale, MANIFEST):
                touched.append(name)
                if name in stale:
                    (self.path / name).unlink()
                else:
                    (self.path / name).parent.mkdir(exist_ok=True)
                    os.replace(self._new / name, self.path / name)
        except BaseException:
            self._restore(touched)
            raise
        finally:
            for parent in {(self.path / name).parent for name in (*ours, *names)} - {self.path}:
                _remove_if_empty(parent)
        (self.path / JOURNAL).unlink()

    def _restore(self, names: list[str]) -> None:
        for name in reversed(names):
            with suppress(OSError):
                if (self._old / name).exists():
                    os.replace(self._old / name, self.path / name)
                else:
                    (self.path / name).unlink()


def _has_hash(path: Path, digests: list[str]) -> bool:
    return path.is_file() and sha256(path) in digests


def _flush(path: Path) -> None:
    """Some file systems admit only now that the disk is full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _keep(path: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(path, copy)
    except OSError:
        shutil.copy2(path, copy)


def _try_lock(descriptor: int) -> bool:
    """The system releases the lock when the process dies, however it dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder / LOCK
    with ExitStack() as after_closing, path.open("ab") as file:
        # A run that has just finished removed its lock file: a lock on that one would keep nobody out.
        if not (_try_lock(file.fileno()) and path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            raise ResourceError(f"Another run is writing to {folder}. Wait for it, or choose another with --output.")
        with ExitStack() as before_closing:
            # Windows deletes no open file, so there it is safe to do so after the lock has gone.
            (after_closing if sys.platform == "win32" else before_closing).callback(_remove_if_possible, path)
            yield


def _remove_if_possible(file: Path) -> None:
    with suppress(OSError):
        file.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def claim(path: Path, expected: list[str]) -> Iterator[OutputFolder]:
    """Hold the folder for one run, having made sure that the `expected` files can be written there."""
    folder = OutputFolder(path)
    with ExitStack() as stack:
        try:
            if not path.exists():
                stack.callback(_remove_if_empty, path)
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(path))
            shutil.rmtree(path / STAGING, ignore_errors=True)  # a killed run's
            (path / STAGING).mkdir()
            stack.callback(shutil.rmtree, path / STAGING, ignore_errors=True)
            (path / STAGING / "probe").write_bytes(b"\n")
            folder.refuse_foreign([*expected, MANIFEST])
        except OSError as problem:
            reason = "a file has that name" if isinstance(problem, FileExistsError) else problem.strerror
            raise ResourceError(
                f"Cannot write to the output folder {path}: {reason}. Mend that, or choose another with --output."
            ) from None
        yield folder
