"""A real S3 server on loopback: SeaweedFS, which `ci/test` installs."""

import contextlib
import json
import os
import random
import shutil
import socket
import subprocess
import time
import uuid
from pathlib import Path

import pytest

HOST, BUCKET, KEY, SECRET = "127.0.0.1", "runs", "dummy-key", "dummy-secret"
_SERVICES = ("master", "volume", "filer", "s3")


def free_ports(count):
    """From below those that the system deals out, which could be taken during a restart."""
    ports = []
    for port in random.SystemRandom().sample(range(12000, 30000), 200):
        with socket.socket() as trial, contextlib.suppress(OSError):
            trial.bind((HOST, port))
            ports.append(port)
    return ports[:count]


def find_program():
    installed = Path(__file__).parents[1] / ".venv-seaweedfs" / "bin"
    if program := shutil.which("weed", path=installed) or shutil.which("weed"):
        return program
    # ci/test sets this once it has installed the server.
    give_up = pytest.fail if os.environ.get("XDA_REQUIRE_S3") else pytest.skip
    return give_up(
        "The S3 tests need SeaweedFS. Install micromamba, as its manual says, and run ci/test, "
        "which then gets seaweedfs from conda-forge. Or put the program `weed` on the PATH."
    )


class Server:
    def __init__(self, folder):
        program = find_program()
        s3fs = pytest.importorskip("s3fs", reason="The S3 tests need pip install 'xarray-da[s3]'.")
        self.folder, ports = folder, free_ports(2 * len(_SERVICES))
        self.port = ports[_SERVICES.index("s3")]
        self.endpoint = f"http://{HOST}:{self.port}"
        self.options = {"key": KEY, "secret": SECRET, "endpoint_url": self.endpoint}
        self.fs = s3fs.S3FileSystem(
            **self.options,
            use_listings_cache=False,
            config_kwargs={"retries": {"total_max_attempts": 1}},
        )
        identities = [
            {
                "name": key,
                "credentials": [{"accessKey": key, "secretKey": SECRET}],
                "actions": actions,
            }
            for key, actions in ((KEY, ["Admin"]), ("dummy-reader", ["Read", "List"]))
        ]
        (folder / "s3.json").write_text(json.dumps({"identities": identities}))
        self.command = [
            *(program, "server", "-dir=.", f"-ip={HOST}", f"-ip.bind={HOST}"),
            *("-master.telemetry=false", "-master.peers=none", "-master.electionTimeout=100ms"),
            *("-master.volumeSizeLimitMB=1000", "-volume.max=30", "-volume.minFreeSpace=0"),
            *("-filer", "-filer.localSocket=filer.sock"),
            *("-s3", "-s3.config=s3.json", "-s3.localSocket=s3.sock", "-s3.port.iceberg=0"),
        ]
        self.grpc = dict(zip(_SERVICES, ports[len(_SERVICES) :], strict=True))
        for name, port in zip(_SERVICES, ports, strict=False):
            self.command += [f"-{name}.port={port}", f"-{name}.port.grpc={self.grpc[name]}"]

    def new_url(self):
        return f"s3://{BUCKET}/{uuid.uuid4().hex}/run.zarr"

    def environment(self):
        """With this, no client looks for another server, or for the user's own credentials."""
        return {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": HOST,
        }

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                self.command,
                cwd=self.folder,
                env={"HOME": str(self.folder)},
                stdout=log,
                stderr=log,
            )
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(Exception):
                socket.create_connection((HOST, self.port)).close()
                with contextlib.suppress(OSError):
                    self.fs.call_s3("create_bucket", Bucket=BUCKET)
                # Once it has data, it holds writes back until 15 s after its start.
                for _ in range(2):
                    self.fs.pipe_file(f"{BUCKET}/ready", b"yes")
                return
            time.sleep(0.1)
        self.kill()
        pytest.fail(f"SeaweedFS did not start:\n{(self.folder / 'log').read_text()[-3000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()
        # It has no option for where these go.
        for name, port in self.grpc.items():
            Path(f"/tmp/seaweedfs-{name}-grpc-{port}.sock").unlink(missing_ok=True)
