"""An archive's path or URL, and error messages that leave out its secrets."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import unquote

_PASSWORD, _QUERY = re.compile(r"(://[^/:@]*:)([^/]*)(?=@)"), re.compile(r"\?(.+?)(?=::|$)")
_SECRET = re.compile("secret|key|token|pass|credential|connection|auth|sas", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Location:
    """A path, or an fsspec URL with the options of its file system."""

    address: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, store: object, storage_options: object = None) -> Self:
        """Parse the keywords `store` and `storage_options`."""
        if not isinstance(store, str | os.PathLike):
            raise TypeError(
                f"store= is a {type(store).__name__}, and not a path or a URL. Give one such as "
                "'run.zarr' or 's3://bucket/run.zarr', with any credentials in storage_options=."
            )
        if not isinstance(storage_options, Mapping | None):
            raise TypeError(
                f"storage_options= is a {type(storage_options).__name__}. Give a dict of the file "
                "system's options, such as {'endpoint_url': ...}."
            )
        found = cls(os.fsdecode(store), dict(storage_options or {}))
        if not found.is_url and (start := re.match(r"(\w{2,}:)+:?[/\\]", found.address)):
            raise ValueError(
                f"store= begins with {start[0]!r}, which is a URL that has lost a slash, as it "
                "does in a pathlib.Path. Give the URL as a string."
            )
        if found.options and not found.is_url:
            raise ValueError(
                f"storage_options= is for a URL, but {found} is a path. Give a URL such as "
                "'s3://bucket/run.zarr', or leave the options out."
            )
        return found

    @property
    def is_url(self) -> bool:
        """Whether fsspec is to find the file system."""
        return "://" in self.address

    def __repr__(self) -> str:
        if not self.is_url:
            return self.address
        return _QUERY.sub("?***", _PASSWORD.sub(r"\1***", self.address))

    def without_secrets(self, text: str) -> str:
        """A file system's message, with any passwords, keys and tokens masked."""
        secrets = {match[2] for match in _PASSWORD.finditer(self.address)}
        secrets |= {match[1] for match in _QUERY.finditer(self.address)}
        secrets |= {*map(unquote, secrets), *_secrets(self.options, False)}
        secrets |= {
            value
            for name, value in os.environ.items()
            if name.startswith(("AWS_", "AZURE_", "FSSPEC_")) and _SECRET.search(name)
        }
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
        return _PASSWORD.sub(r"\1***", text)


def _secrets(value: object, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET.search(str(name))))
    elif secret and isinstance(value, str):
        yield value


_CREDENTIALS = (
    "Give credentials that allow this, in storage_options= or in the environment. For S3, those "
    "are AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
)
_CONNECTION = (
    "Check that the server is up, and its address. For S3, that is endpoint_url in "
    "storage_options=, or AWS_ENDPOINT_URL. A run that this stopped goes on with resume=True."
)
#: Words in the names of an error's classes, since each library has its own; then what is raised.
_KINDS: tuple[tuple[tuple[str, ...], type[OSError], str, str], ...] = (
    (("Permission", "Credential", "Authentication"), PermissionError, "is refused", _CREDENTIALS),
    (
        ("Connect", "Timeout", "HTTPClientError", "Payload"),
        ConnectionError,
        "cannot be reached",
        _CONNECTION,
    ),
    (
        ("NotFound",),
        FileNotFoundError,
        "cannot be found",
        "Check the URL. A bucket must be made beforehand.",
    ),
    (
        ("Exception",),
        OSError,
        "cannot be used",
        "Check the URL and storage_options=. A run that this stopped goes on with resume=True.",
    ),
)


@contextmanager
def explained(location: Location) -> Iterator[None]:
    """Turn a file system's errors into messages that have a remedy and no secrets."""
    try:
        yield
    except Exception as error:
        classes = " ".join(kind.__name__ for kind in type(error).__mro__)
        _, kind, fault, remedy = next(k for k in _KINDS if any(word in classes for word in k[0]))
        told = location.without_secrets(str(error)).strip().partition("\n")[0]
        reason = told.rstrip(".") or type(error).__name__
        raise kind(f"The store {location} {fault} ({reason}). {remedy}") from None
