"""S3 and stores that speak its protocol. Arrow reads neither the endpoint nor the proxy from where AWS's tools do."""

import configparser
import os
from contextlib import suppress
from urllib.parse import urlsplit

from pyarrow import fs

from scalestat.errors import SpecError
from scalestat.sources.remote.access import Access, Address


def _sections(variable: str, default: str) -> dict[str, dict[str, str]]:
    path = os.path.expanduser(os.environ.get(variable) or default)
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read(path, "utf-8-sig")
    except (configparser.Error, UnicodeError):  # its message may quote a key
        raise SpecError(f"AWS's settings in {path} cannot be read. Correct that file.") from None
    return {" ".join(name.split()): dict(parser[name]) for name in parser.sections()}


def _profile() -> dict[str, str]:
    """The chosen profile's settings. An endpoint for S3 alone replaces that for all services."""
    name = os.environ.get("AWS_PROFILE") or os.environ.get("AWS_DEFAULT_PROFILE") or "default"
    config = _sections("AWS_CONFIG_FILE", "~/.aws/config")
    keys = _sections("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")
    found = [config.get(f"profile {name}", config.get(name) if name == "default" else None), keys.get(name)]
    if name != "default" and found == [None, None] and "AWS_ACCESS_KEY_ID" not in os.environ:
        raise SpecError(f"AWS_PROFILE is {name!r}, but AWS's config and credentials files have no such profile.")
    profile = (found[0] or {}) | (found[1] or {})
    for line in config.get(f"services {profile.get('services')}", {}).get("s3", "").splitlines():
        key, _, value = line.partition("=")
        if key.strip() == "endpoint_url":
            profile["endpoint_url"] = value.strip()
    return profile


def _proxy(endpoint: str) -> str | None:
    if not any(name.lower().endswith("_proxy") for name in os.environ):
        return None
    from urllib.request import getproxies, proxy_bypass

    parts, proxies = urlsplit(endpoint), getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or proxy_bypass(parts.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


class S3(Access):
    scheme = "s3"
    options = ("endpoint_override", "region", "scheme", "anonymous")
    settings = "AWS_ENDPOINT_URL, AWS_REGION, and AWS_PROFILE or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        setting, self._profile = os.environ.get, _profile()
        configured = setting("AWS_ENDPOINT_URL_S3") or setting("AWS_ENDPOINT_URL") or self._profile.get("endpoint_url")
        ignored = setting("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS") or self._profile.get("ignore_configured_endpoint_urls")
        self.endpoint = address.endpoint(None if (ignored or "").lower() == "true" else configured)
        self._stated_region = address.options.get("region") or setting("AWS_REGION") or setting("AWS_DEFAULT_REGION")
        self._scheme = self.endpoint.partition("://")[0] if self.endpoint else address.options.get("scheme", "https")
        region = self._stated_region or self._profile.get("region") or "us-east-1"
        self.proxy = _proxy(self.endpoint or f"{self._scheme}://{self._bucket}.s3.{region}.amazonaws.com")

    @property
    def _bucket(self) -> str:
        return self.path.partition("/")[0]

    @property
    def name(self) -> str:
        """A malformed URL may have kept a part of its keys."""
        return self.url(self.path.rpartition("@")[2] if "@" in self._bucket else self.path)

    def region(self) -> str:
        """A profile serves buckets in every region, so Amazon is asked first where it can be."""
        usual = self._profile.get("region")
        if self._stated_region or self.endpoint:
            return self._stated_region or usual or "us-east-1"
        if not self.proxy:  # this request would not go through it
            with suppress(*([OSError] if usual else [])):
                return fs.resolve_s3_region(self._bucket)
        if not usual:
            raise SpecError(f"Behind a proxy the region of {self.name} cannot be looked up. Set AWS_REGION.")
        return usual

    def connect(self) -> fs.FileSystem:
        return fs.S3FileSystem(
            access_key=self.address.key,
            secret_key=self.address.secret,
            anonymous=self.address.anonymous,
            region=self.region(),
            scheme=self._scheme,
            endpoint_override=self.endpoint and self.endpoint.partition("://")[2],
            proxy_options=self.proxy,
            connect_timeout=10,
            request_timeout=60,
        )

    def delta_options(self) -> dict[str, str | None]:
        keys = {"aws_access_key_id": self.address.key, "aws_secret_access_key": self.address.secret}
        # With an endpoint, deltalake does not look at the profile.
        if not (self.address.key or "AWS_ACCESS_KEY_ID" in os.environ or "role_arn" in self._profile):
            keys = {name: self._profile.get(name) for name in (*keys, "aws_session_token")}
        return keys | {
            "aws_region": self.region(),
            "aws_endpoint_url": self.endpoint,
            "aws_allow_http": "true" if self._scheme == "http" else None,
            "aws_skip_signature": "true" if self.address.anonymous else None,
        }
