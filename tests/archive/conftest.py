import os
import uuid

import fsspec
import pytest

from tests.s3_server import Server


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The S3 server, which the environment then names."""
    server = Server(tmp_path_factory.mktemp("s3"))
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        patch.setitem(fsspec.config.conf, "s3", {})
        for name, value in server.environment().items():
            patch.setenv(name, value)
        server.start()
        try:
            yield server
        finally:
            server.kill()


@pytest.fixture
def url(request, tmp_path):
    """A new store, of the kind that the test's parameter names."""
    if request.param == "s3":
        return request.getfixturevalue("s3").new_url()
    if request.param == "memory":
        return f"memory://{uuid.uuid4().hex}/run.zarr"
    return str(tmp_path / "run.zarr")
