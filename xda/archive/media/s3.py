"""Single objects on S3, whose conditions are the headers If-Match and If-None-Match."""

import base64
import contextlib
import hashlib
from typing import Any

from fsspec.asyn import sync

from xda.archive.media.objects import ABSENT, ANYTHING, Objects

#: An object was not as expected, or was being changed, or the server knows no conditions.
_DECLINED = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey", "NotImplemented")
#: The seconds that a server has to answer for the first time.
_GREETING = 15


class S3Objects(Objects):
    """An object's version is its ETag. Nothing here goes through the listings that s3fs caches."""

    def __init__(self, fs: Any, path: str) -> None:
        # Writes bring their own checksum, and some servers refuse a second one.
        config = {"request_checksum_calculation": "when_required"} | fs.config_kwargs
        super().__init__(type(fs)(**fs.storage_options | {"config_kwargs": config}), path)
        self._shared = fs

    def _place(self, key: str) -> dict[str, str]:
        bucket, name, _ = self.fs.split_path(self._at(key))
        return {"Bucket": bucket, "Key": name}

    def greet(self) -> None:
        # Later requests are retried for a while, so that a run outlasts a short outage.
        config = self.fs.config_kwargs | {"retries": {"total_max_attempts": 1}}
        hasty = type(self.fs)(**self.fs.storage_options | {"config_kwargs": config})
        try:
            hasty.call_s3("get_object", **self._place(".absent"), timeout=_GREETING)
        except Exception as error:
            # Without the right to list, what is absent is denied. Yet a known key may be read.
            if _code(error) not in ("NoSuchKey", "AccessDenied"):
                # fsspec keeps the instance. Once closed, it looks for credentials anew.
                with contextlib.suppress(Exception):
                    sync(hasty.loop, hasty.s3.close)
                raise

    def read(self, key: str) -> bytes | None:
        try:
            # With a range it is one request, which a replacement of the object cannot tear.
            return bytes(self.fs.cat_file(self._at(key), start=0))
        except OSError as error:
            if _code(error) not in ("NoSuchKey", "InvalidRange"):
                raise
            return None if _code(error) == "NoSuchKey" else b""

    def version(self, key: str) -> str:
        try:
            return str(self.fs.call_s3("head_object", **self._place(key))["ETag"])
        except FileNotFoundError:
            return ABSENT

    def versions(self, prefix: str, most: int | None = None) -> dict[str, str]:
        top, found = self._place(""), {}
        query: dict[str, Any] = {"Bucket": top["Bucket"], "Prefix": top["Key"] + prefix}
        while True:
            page = self.fs.call_s3("list_objects_v2", **query, MaxKeys=most or 1000)
            for entry in page.get("Contents", ()):
                # Consoles mark a folder by an empty object.
                if not entry["Key"].endswith("/"):
                    found[entry["Key"].removeprefix(top["Key"])] = entry["ETag"]
            if not page.get("IsTruncated") or (most and len(found) >= most):
                return found
            query["ContinuationToken"] = page["NextContinuationToken"]

    def write(self, key: str, contents: bytes, expected: str) -> str | None:
        # Without a digest, SeaweedFS stores an empty object if the client dies before the body.
        digest = base64.b64encode(hashlib.md5(contents, usedforsecurity=False).digest()).decode()
        answer = self._change("put_object", key, expected, Body=contents, ContentMD5=digest)
        return None if answer is None else str(answer["ETag"])

    def remove(self, key: str, expected: str) -> None:
        self._change("delete_object", key, expected)

    def _change(self, method: str, key: str, expected: str, **more: Any) -> dict[str, Any] | None:
        condition = {ANYTHING: {}, ABSENT: {"IfNoneMatch": "*"}}.get(
            expected, {"IfMatch": expected}
        )
        try:
            return dict(self.fs.call_s3(method, **self._place(key), **condition, **more))
        except OSError as error:
            if condition and _code(error) in _DECLINED:
                return None
            raise
        finally:
            # For those who read the archive with the instance that fsspec hands out.
            self._shared.invalidate_cache()


def _code(error: BaseException) -> str | None:
    """S3's name for an error, which s3fs has turned into one of Python's."""
    response = getattr(error.__cause__, "response", None) or {}
    return response.get("Error", {}).get("Code")
