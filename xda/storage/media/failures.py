"""Errors of remote file systems, told with their remedy and without secrets."""

from collections.abc import Iterator
from contextlib import contextmanager

from xda.storage.location import Location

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
    """Around calls to a file system."""
    try:
        yield
    except Exception as error:
        classes = " ".join(kind.__name__ for kind in type(error).__mro__)
        _, kind, fault, remedy = next(k for k in _KINDS if any(word in classes for word in k[0]))
        told = location.without_secrets(str(error)).strip().partition("\n")[0]
        reason = told.rstrip(".") or type(error).__name__
        raise kind(f"The store {location} {fault} ({reason}). {remedy}") from None
