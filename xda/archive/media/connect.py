"""Finding the medium that a path or a URL stands for."""

from pathlib import Path

import fsspec
from fsspec.archive import AbstractArchiveFileSystem
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

from xda.archive.location import Location, explained
from xda.archive.media.folder import Folder
from xda.archive.media.objects import MemoryObjects, Objects, protocols
from xda.archive.media.protocol import Medium
from xda.archive.media.remote import Remote
from xda.archive.media.s3 import S3Objects
from xda.messages import suggestion

_KINDS = {"s3": S3Objects, "memory": MemoryObjects}
_NEEDS_S3 = "needs a recent s3fs: pip install 'xarray-da[s3]'."


def connect(location: Location, writing: bool = False) -> Medium:
    """Open the medium at a location, and check that it answers."""
    if not location.is_url:
        return Folder(location, Path(location.address).expanduser())
    for link in location.address.split("::"):
        if "://" in link or link.isalnum():
            _require_protocol(link.partition("://")[0], location)
    with explained(location):
        fs, path = fsspec.core.url_to_fs(location.address, **location.options)
    # An archive's objects change, so a cache would show a mixture of commits.
    while isinstance(fs, CachingFileSystem | DirFileSystem):
        inside = f"{fs.path}/{path}" if isinstance(fs, DirFileSystem) else path
        fs, path = fs.fs, fs.fs._strip_protocol(inside)
    if isinstance(fs, LocalFileSystem):
        return Folder(location, Path(path))
    if writing and (isinstance(fs, AbstractArchiveFileSystem) or "http" in protocols(fs)):
        raise ValueError(
            f"A run cannot be written to {location}, where files cannot be replaced. Store it "
            "elsewhere, and copy it there afterwards. xda.open_run opens such a copy."
        )
    objects = next((_KINDS[name] for name in protocols(fs) if name in _KINDS), Objects)(fs, path)
    with explained(location):
        objects.greet()
    return Remote(location, objects)


def _require_protocol(name: str, location: Location) -> None:
    is_s3 = name in ("s3", "s3a")
    try:
        kind = fsspec.get_filesystem_class(name)
    except ImportError as error:
        need = _NEEDS_S3 if is_s3 else f"needs a package that is not installed. {error}"
        raise ImportError(f"The store {location} {need}") from None
    except ValueError:
        hint = suggestion(name, fsspec.available_protocols()) or " Check the URL."
        raise ValueError(
            f"The store {location} has the protocol {name!r}, which fsspec does not know.{hint}"
        ) from None
    # Left to itself, pip can settle on a release of 2020, which has fewer dependencies.
    if is_s3 and not kind.async_impl:
        raise ImportError(f"The store {location} {_NEEDS_S3}")
