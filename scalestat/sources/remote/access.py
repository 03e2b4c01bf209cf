"""An object store's URL, and what every store has: a way in, and failures that quote no key."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self
from urllib.parse import parse_qsl, unquote

from pyarrow import fs

from scalestat.errors import ResourceError, ScalestatError, SpecError

_URL = re.compile(
    r"(?P<scheme>\w[\w+]*)://(?:(?P<key>[^:/@]*):(?P<secret>[^@]*)@)?(?P<path>.*?)(?:\?(?P<options>\w+=.*))?", re.S
)
_CODES = re.compile(r"AWS Error (\w+)|google::cloud::Status\((\w+)|Azure Error: \[(\w*)\]")


@dataclass(frozen=True)
class Address:
    scheme: str
    path: str  # all between the credentials and the options
    key: str | None = field(default=None, repr=False)
    secret: str | None = field(default=None, repr=False)
    options: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, url: str) -> Self:
        parts = _URL.fullmatch(url)
        assert parts is not None
        key, secret = (parts[name] and unquote(parts[name]) for name in ("key", "secret"))
        return cls(
            parts["scheme"].lower(), parts["path"].strip("/"), key, secret, dict(parse_qsl(parts["options"] or ""))
        )

    def endpoint(self, default: str | None) -> str | None:
        """With its scheme. The URL's own comes first."""
        endpoint = (self.options.get("endpoint_override") or default or "").rstrip("/")
        if endpoint and "://" not in endpoint:
            return f"{self.options.get('scheme', 'https')}://{endpoint}"
        return endpoint or None

    @property
    def anonymous(self) -> bool:
        return self.options.get("anonymous", "").lower() == "true"


class Access(ABC):
    """How to reach a store, from a URL and the environment. What they leave open is left to the library's search."""

    scheme: ClassVar[str]
    options: ClassVar[Sequence[str]] = ()  # those that a URL may have
    settings: ClassVar[str]  # what to check after a failure

    def __init__(self, address: Address) -> None:
        if not address.options.keys() <= set(self.options):
            allowed = f"only these options: {', '.join(self.options)}" if self.options else "no options"
            raise SpecError(f"A URL with {address.scheme}:// takes {allowed}. See {self.settings}.")
        if address.key is not None and self.scheme != "s3":
            raise SpecError(f"A URL with {address.scheme}:// takes no keys. See {self.settings}.")
        self.address = address
        self.path = address.path  # as Arrow writes it: bucket/key

    @abstractmethod
    def connect(self) -> fs.FileSystem: ...

    @abstractmethod
    def delta_options(self) -> dict[str, str | None]:
        """The same way in, as deltalake spells it."""

    def url(self, path: str) -> str:
        """Without credentials or options."""
        return f"{self.scheme}://{path}"

    @property
    def name(self) -> str:
        return self.url(self.path)

    def failure(self, name: str, error: Exception) -> ScalestatError:
        if (code := error_code(error)) == "no such bucket":
            return SpecError(f"`data.path` names {name}, but there is no such bucket.")
        return ResourceError(f"{name} cannot be read ({code or 'no answer'}). Check the network, {self.settings}.")


def error_code(error: Exception) -> str | None:
    """Only the code is passed on, since a server's reply may quote the keys. None if no store's client gave one."""
    found = _CODES.search(str(error))
    code = found and (found[1] or found[2] or found[3] or "no answer")
    if code in ("NO_SUCH_BUCKET", "ContainerNotFound") or not code and "not found" in str(error):
        return "no such bucket"
    return code
