"""From a file or a mapping, with the call's overrides, to a checked spec."""

import glob
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scalestat.errors import SpecError
from scalestat.spec.document import MAX_DEPTH, WINDOWS_ADVICE, Document, Place, dotted, read_document
from scalestat.spec.keys import apply_setting, validate
from scalestat.spec.schema import Spec
from scalestat.spec.secrets import Secrets, masked, was_masked
from scalestat.spec.spellings import column_words

SpecLike = str | os.PathLike[str] | Mapping[str, Any]

_VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?")
_SOURCE_KEYS = ("path", "table", "query", "connection", "driver")
_FILE_KEYS = ("format", "csv", "sheet", "version")
_VERBATIM = {("output",), ("spill",), ("spark",), *(("data", key) for key in _SOURCE_KEYS)}  # other systems read these

BUCKET = re.compile(r"(?:s3://|gs://|abfss?://(?:[\w$-]+@)?)[^@?/][^@?]*")
BUCKETS = (
    "s3://bucket/folder, gs://bucket/folder or abfss://container@account.dfs.core.windows.net/folder, with keys and "
    "options in the environment"
)


@dataclass(frozen=True)
class Job:
    """A spec, and all that its call settled."""

    spec: Spec
    name: str
    base: Path  # the folder that the spec's paths are relative to
    output: Path
    frame: object | None  # data given in memory
    recorded: dict[str, Any]  # the spec for the manifest: defaults filled in, paths absolute, no secrets
    secrets: Secrets
    notes: tuple[str, ...]

    @property
    def bucket(self) -> str | None:
        """The output's URL, if it is in an object store. `output` then means nothing."""
        return self.spec.output if BUCKET.fullmatch(str(self.spec.output)) else None


def load_spec(
    spec: SpecLike,
    *,
    data: object | None = None,
    output: str | os.PathLike[str] | None = None,
    backend: str | None = None,
    settings: Sequence[str] = (),
    base: Path | None = None,
) -> Job:
    """`data` (a frame or a path) and `output` replace the spec's own, and are relative to the working folder."""
    if isinstance(spec, Mapping):
        document, name, folder = Document("The spec", dict(spec)), "spec", Path.cwd()
        if not isinstance(spec.get("data"), Mapping | str | os.PathLike | list | None):
            given = document.tree.pop("data")
            data = given if data is None else data
    elif isinstance(spec, str | os.PathLike):
        path = Path(spec)
        document, name, folder = read_document(path), path.stem, path.absolute().parent
        folder = folder if path.is_file() and folder != Path("/dev") else Path.cwd()  # a pipe has no folder
    else:
        raise SpecError(f"A spec is the path of a YAML file or a mapping, not {type(spec).__name__}.")
    if not isinstance(document.tree, dict):
        raise SpecError(f"{document.name} holds no spec. A spec is a mapping with the keys `data` and `model`.")
    base = base or folder
    document.tree = _map_text(document, document.tree, lambda _, text: text)
    for setting in settings:
        apply_setting(document, setting)
    if backend is not None:
        document.tree["backend"], document.origins[("backend",)] = backend, "--backend"
    if output is not None:
        document.tree["output"], document.origins[("output",)] = _literal(os.fspath(output)), "--output"
    frame = _replace_data(document, data)

    secrets, templates = Secrets(), dict[str, str]()
    with secrets.guard():
        document.tree = _map_text(document, document.tree, partial(_expand, document, secrets, templates))
        checked = validate(document)
        checked.data.spell_columns(column_words(checked))
        _settle_paths(document, checked, base, base if output is None else Path.cwd(), name)
        if frame is None and not (checked.data.path or checked.data.table or checked.data.query):
            raise document.error(("data",), "`data` needs a `path`, a `table` or a `query`.")
    recorded = _record(document, checked, base, templates)
    return Job(checked, name, base, Path(str(checked.output)), frame, recorded, secrets, tuple(document.notes))


def _replace_data(document: Document, data: object | None) -> object | None:
    if data is None:
        return None
    is_path = isinstance(data, str | os.PathLike)
    given = document.tree.get("data")
    replaced = _SOURCE_KEYS if is_path else _SOURCE_KEYS + _FILE_KEYS
    kept = {key: value for key, value in given.items() if key not in replaced} if isinstance(given, dict) else {}
    if is_path:
        kept["path"] = _literal(_absolute(str(data), Path.cwd()))
    document.tree["data"] = kept
    return None if is_path else data


def _is_word(key: object) -> bool:
    return type(key) is str and key.isascii() and key.isidentifier()


def _map_text(document: Document, value: Any, change: Callable[[Place, str], str], place: Place = ()) -> Any:
    """A copy made of dicts, lists and scalars, with `change` applied to each text."""
    if len(place) > MAX_DEPTH:
        raise document.error(place, f"nesting goes deeper than the limit of {MAX_DEPTH}.")
    if value is None or type(value) in (bool, int, float):
        return value
    if isinstance(value, Mapping):
        keys = (key if _is_word(key) else _map_text(document, str(key), lambda _, text: text, place) for key in value)
        pairs = zip(keys, value.values(), strict=True)
        return {key: _map_text(document, item, change, (*place, key)) for key, item in pairs}
    if isinstance(value, str | os.PathLike):
        text = change(place, os.fspath(value))
        if re.search("[\0\ud800-\udfff]", text):
            raise document.error(place, f"`{dotted(place)}` holds a character that is not text. {WINDOWS_ADVICE}")
        return text if _VERBATIM & {place[:1], place[:2]} else unicodedata.normalize("NFC", text)
    if hasattr(value, "tolist"):  # NumPy's and pandas' numbers and arrays
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_map_text(document, item, change, (*place, index)) for index, item in enumerate(value)]
    return value


def _expand(document: Document, secrets: Secrets, templates: dict[str, str], place: Place, text: str) -> str:
    def lookup(found: re.Match[str]) -> str:
        name, default = found.groups()
        if found[0] == "$${":
            return "${"
        if name is None:
            raise document.error(place, "write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${.")
        if default is not None:
            return os.environ.get(name) or default
        if name not in os.environ:
            problem = f"the environment variable {name} is not set. Set it, or write ${{{name}:-default}}."
            raise document.error(place, problem)
        return os.environ[name]

    value = _VARIABLE.sub(lookup, text)
    if was_masked(place, value):
        raise document.error(place, f"a secret in `{dotted(place)}` was masked. Give the value again, as with --set.")
    secrets.learn(place, value)
    if masked(place, value) != value and value != text:
        # Recording the variable in place of its value lets the manifest's spec run again.
        template = masked(place, _VARIABLE.sub(lambda found: f"${{{found[1]}}}" if found[1] else found[0], text))
        if not any(word in template for word in secrets.words):
            templates[value] = template
    return value


def _literal(text: str) -> str:
    return text.replace("${", "$${")


def _absolute(path: str, base: Path) -> str:
    if "://" in path or os.path.isabs(path := os.path.expanduser(path)):
        return path
    is_pattern = re.search(r"[*?[]", path) and not os.path.exists(base / path)
    return os.path.join(glob.escape(str(base)) if is_pattern else base, path)


def _settle_paths(document: Document, spec: Spec, base: Path, output_base: Path, name: str) -> None:
    def native(place: Place, path: str) -> str:
        if "://" in path or (path and os.path.exists(base / path)):
            return path
        if not path.strip():
            raise document.error(place, f"`{dotted(place)}` is empty. Give a path.")
        if re.search("[\x00-\x1f\x85\u2028\u2029]", path):
            raise document.error(place, f"the path {path!r} holds a control character. {WINDOWS_ADVICE}")
        if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
            raise document.error(place, f"{path} is a path on Windows. Write it relative to the spec's folder.")
        return os.path.expanduser(path.replace("\\", os.sep))

    def folder(key: str, path: str, start: Path) -> str:
        if key == "output" and BUCKET.fullmatch(path):
            return path.rstrip("/")
        if re.match(r"\w{2,}://", path):
            other = f" It may also be {BUCKETS}." * (key == "output")
            raise document.error((key,), f"`{key}` must be a folder on this machine, not a URL.{other}")
        return os.path.abspath(start / native((key,), path))

    if spec.data.path:
        spec.data.path = [native(("data", "path"), path) for path in spec.data.path]
    spec.spill = spec.spill and folder("spill", spec.spill, base)
    spec.output = str(base / "out" / name) if spec.output is None else folder("output", spec.output, output_base)


def _record(document: Document, spec: Spec, base: Path, templates: dict[str, str]) -> dict[str, Any]:
    tree = spec.model_dump(mode="python", by_alias=True)
    data = tree["data"]
    data["path"] = data["path"] and [_absolute(path, base) for path in data["path"]]
    if found := re.fullmatch(r"(sqlite|duckdb):///([^/:].*)", data["connection"] or ""):
        data["connection"] = f"{found[1]}:///{base / found[2]}"
    return _map_text(document, tree, lambda place, text: templates.get(text) or _literal(masked(place, text)))
