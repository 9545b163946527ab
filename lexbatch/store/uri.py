"""The address of an object store, which may hold credentials: as it may be shown, and as Arrow needs it.

People paste secrets unescaped, with `/`, `+`, `@` and `:` in them, so a URL parser would cut these in the wrong place.
"""

import os
import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urlsplit

_HARMLESS = re.compile(r"region|scheme|endpoint_override|anonymous|location|allow_\w+|tls_\w+|\w+_(seconds|timeout)")
_NEXT_URI = re.compile(r"""(?<=[\s,'"])(?=[A-Za-z]\w*://)""")
_QUERY = re.compile(r"\?(?=[\w-]+=)")


class _Parts(NamedTuple):
    scheme: str
    credentials: str
    place: str  # the bucket and the path
    settings: dict[str, str]

    def __str__(self) -> str:
        query = "&".join(f"{key}={value}" for key, value in self.settings.items())
        address = f"{self.credentials}@{self.place}" if self.credentials else self.place
        return f"{self.scheme}://{address}?{query}" if query else f"{self.scheme}://{address}"


def _split(uri: str) -> _Parts:
    """No bucket's name has a colon or an `@`. If the first part does, the credentials reach to the last `@`."""
    scheme, _, rest = uri.partition("://")
    rest, *query = _QUERY.split(rest, maxsplit=1)
    settings = dict(pair.partition("=")[::2] for text in query for pair in text.split("&"))
    first = rest.partition("/")[0]
    if "@" in rest and re.search("[:@]", first):
        credentials, _, place = rest.rpartition("@")
        return _Parts(scheme, credentials, place, settings)
    if ":" in first and (scheme.lower().endswith("s3") or not re.fullmatch(r".*:\d+", first)):
        return _Parts(scheme, rest, "", settings)  # The `@` is missing, so any of it may be secret.
    return _Parts(scheme, "", rest, settings)


def is_remote(location: object) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def without_secrets(text: str) -> str:
    """A URI, or an argument or a message that holds some, without credentials or settings that may be secret."""
    return "".join(map(_shown, _NEXT_URI.split(text)))


def _shown(text: str) -> str:
    if not is_remote(text):
        return text
    uri = text.rstrip("""'",] \n""")
    parts = _split(uri)
    settings = {key: re.split("@|%40", value)[-1] for key, value in parts.settings.items() if _HARMLESS.fullmatch(key)}
    return str(parts._replace(credentials="", settings=settings)) + text[len(uri) :]


def for_arrow(uri: str, region: str | None = None) -> str:
    """Escape the URI's name and credentials, and add the endpoint and region from the environment.

    Arrow would otherwise cut the name at a `#`, refuse one with a space, and ask Amazon for the region.
    """
    parts = _split(uri)
    parts = parts._replace(place=_escaped(parts.place, safe="/:[]"))
    if parts.scheme != "s3":
        return str(parts)
    if not parts.place:
        raise ValueError("it names no bucket")
    settings = {}
    if region := region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        settings["region"] = region
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        settings |= {"scheme": urlsplit(endpoint).scheme, "endpoint_override": urlsplit(endpoint).netloc}
    settings |= parts.settings
    user, _, secret = parts.credentials.partition(":")
    keys = settings.pop("access_key", user), settings.pop("secret_key", secret)
    credentials = ":".join(_escaped(key) for key in keys if key)
    return str(_Parts("s3", credentials, parts.place, {key: _escaped(value) for key, value in settings.items()}))


def _escaped(text: str, safe: str = "") -> str:
    return quote(unquote_to_bytes(text), safe=safe)
