"""Google Cloud Storage, with the application's default credentials."""

import datetime
import os

from pyarrow import fs

from scalestat.sources.remote.access import Access, Address

PATIENCE = datetime.timedelta(seconds=20)  # the client would try again for a quarter of an hour


class Google(Access):
    scheme = "gs"
    options = ("endpoint_override", "scheme", "anonymous")
    settings = "GOOGLE_APPLICATION_CREDENTIALS or `gcloud auth application-default login`"

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        emulator = os.environ.get("STORAGE_EMULATOR_HOST")
        self.endpoint = address.endpoint(f"http://{emulator}" if emulator and "://" not in emulator else emulator)
        # As in Google's own clients, an emulator gets no credentials.
        self.anonymous = address.anonymous or bool(emulator and "endpoint_override" not in address.options)

    def connect(self) -> fs.FileSystem:
        scheme, _, host = (self.endpoint or "").partition("://")
        return fs.GcsFileSystem(
            anonymous=self.anonymous, scheme=scheme or None, endpoint_override=host or None, retry_time_limit=PATIENCE
        )

    def delta_options(self) -> dict[str, str | None]:
        return {
            "google_base_url": self.endpoint,
            "allow_http": "true" if (self.endpoint or "").startswith("http:") else None,
            "google_skip_signature": "true" if self.anonymous else None,
        }
