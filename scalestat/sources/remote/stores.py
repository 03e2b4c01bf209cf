"""Which object store a URL names."""

from scalestat.errors import SpecError
from scalestat.sources.remote.access import Access, Address
from scalestat.sources.remote.azure import Azure
from scalestat.sources.remote.google import Google
from scalestat.sources.remote.s3 import S3

STORES: dict[str, type[Access]] = {
    **dict.fromkeys(("s3", "s3a", "s3n"), S3),
    **dict.fromkeys(("gs", "gcs"), Google),
    **dict.fromkeys(("abfs", "abfss"), Azure),
}


def access_to(url: str | Address) -> Access:
    address = Address.of(url) if isinstance(url, str) else url
    if address.scheme not in STORES:
        raise SpecError(
            f"`data.path` has a {address.scheme}:// URL, but this backend reads only files, s3://, gs:// and "
            "abfss://. Download the data, or use `backend: spark` if the cluster can read them."
        )
    return STORES[address.scheme](address)
