"""Azure's Blob Storage and Data Lake Storage: abfs://container@account.dfs.core.windows.net/path."""

import os
import re
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import fs

from scalestat.errors import ResourceError, SpecError
from scalestat.sources.remote.access import Access, Address

# Only Azure's own hosts: a token goes to whichever is named, and an Iceberg table's files name theirs.
_HOST = re.compile(r"([a-z0-9]+)(?:\.(?:dfs|blob)\.(core\.(?:windows\.net|usgovcloudapi\.net|chinacloudapi\.cn)))?")
FORM = "abfss://container@account.dfs.core.windows.net/path"


def _setting(*names: str) -> str | None:
    return next(filter(None, (os.environ.get(f"AZURE_STORAGE_{name}") for name in names)), None)


def _connection() -> dict[str, str]:
    pairs = (part.partition("=") for part in (_setting("CONNECTION_STRING") or "").split(";"))
    return {name.strip().lower(): value.strip() for name, _, value in pairs if value}


class Azure(Access):
    scheme = "abfss"
    settings = "AZURE_STORAGE_CONNECTION_STRING, AZURE_STORAGE_ACCOUNT_KEY, AZURE_STORAGE_SAS_TOKEN or `az login`"

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        authority, slash, key = address.path.partition("/")
        container, _, self._host = authority.partition("@")
        self.path, given = container + slash + key, _connection()
        usual = _setting("ACCOUNT_NAME", "ACCOUNT")
        connected = given.get("accountname") or (urlsplit(given.get("blobendpoint", "")).hostname or "").split(".")[0]
        if not (found := _HOST.fullmatch(self._host or connected or usual or "")):
            raise SpecError(f"The URL names no storage account of Azure's. Write it as {FORM}.")
        self.account = found[1]
        # One account's keys are not sent to another.
        given, own = given if connected == self.account else {}, usual in (None, self.account)
        self._key, self._token = given.get("accountkey"), given.get("sharedaccesssignature")
        if own and not (self._key or self._token):
            self._key = _setting("ACCOUNT_KEY", "KEY")
            self._token = None if self._key else _setting("SAS_TOKEN")
        self._suffix = found[2] or given.get("endpointsuffix", "core.windows.net")
        self.endpoint = given.get("blobendpoint", f"https://{self.account}.blob.{self._suffix}").rstrip("/")

    def url(self, path: str) -> str:
        container, slash, key = path.partition("/")
        return f"{self.address.scheme}://{container}{'@' * bool(self._host)}{self._host}{slash}{key}"

    def connect(self) -> fs.FileSystem:
        if pa.cpp_version_info.major < 20 or not hasattr(fs, "AzureFileSystem"):
            raise ResourceError("This build of pyarrow cannot reach Azure. Try: pip install --upgrade pyarrow")
        parts = urlsplit(self.endpoint)
        # An emulator has the account in its path. To Arrow, a leading dot says that it is in the host's name.
        blob = parts.netloc if parts.path else parts.netloc.removeprefix(self.account)
        token = {"sas_token": "?" + self._token.lstrip("?")} if self._token and not self._key else {}
        return fs.AzureFileSystem(
            self.account,
            account_key=self._key,
            blob_storage_authority=blob,
            dfs_storage_authority=blob.replace(".blob.", ".dfs."),
            blob_storage_scheme=parts.scheme,
            dfs_storage_scheme=parts.scheme,
            **token,
        )

    def delta_options(self) -> dict[str, str | None]:
        return {
            "azure_storage_account_name": self.account,
            "azure_storage_account_key": self._key,
            "azure_storage_sas_key": self._token,
            "azure_storage_endpoint": self.endpoint,
            "allow_http": "true" if self.endpoint.startswith("http:") else None,
        }
