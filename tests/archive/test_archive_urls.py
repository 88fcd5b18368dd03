"""Archives at URLs, and what is said when one cannot be used."""

import pickle
import shutil
import traceback
from pathlib import Path

import fsspec
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner
from fsspec.implementations.local import LocalFileSystem

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear
from tests.s3_server import BUCKET, HOST, KEY, SECRET, free_ports
from xda.archive.media.s3 import S3Objects
from xda.cli import main

FIRST, ALL = LINEAR_OBS.isel(obs=range(2)), LINEAR_OBS.isel(obs=range(3))


def stopped_and_resumed(store, prior=PRIOR, **keywords):
    prior.enkf.cycle(linear, FIRST, store=store, **keywords)
    run = prior.enkf.cycle(linear, ALL, store=store, resume=True, **keywords)
    assert_same_run(run, prior.enkf.cycle(linear, ALL))
    return run


@pytest.mark.parametrize("url", ["memory", "s3"], indirect=True)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_run_at_a_url_resumes_and_opens_in_plain_xarray(url, lazy):
    run = stopped_and_resumed(url, PRIOR.chunk(member=4) if lazy else PRIOR)
    opened = xda.open_run(url)
    assert opened["analysis"]["temp"].chunks is not None
    assert_same_run(pickle.loads(pickle.dumps(opened)), run)
    plain = xr.open_datatree(url)
    xr.testing.assert_equal(plain["analysis"], run["analysis"])
    assert len(plain["checkpoint"].children) == 1
    fs, path = fsspec.url_to_fs(url)
    assert len({key.split("/checkpoint/")[1][:2] for key in fs.find(f"{path}/checkpoint")}) == 2


@pytest.mark.parametrize("url", ["memory", "s3"], indirect=True)
def test_nothing_at_a_url_is_replaced_unless_asked(url):
    fs, path = fsspec.url_to_fs(url)
    fs.pipe_file(f"{path}-notes/thesis.tex", b"words")
    with pytest.raises(FileNotFoundError, match="There is nothing at"):
        xda.open_run(url)
    with pytest.raises(FileExistsError, match="not a zarr store"):
        PRIOR.enkf.cycle(linear, FIRST, store=f"{url}-notes", mode="w")
    PRIOR.enkf.smooth(linear, FIRST, store=url)
    with pytest.raises(FileExistsError, match="resume=True"):
        PRIOR.enkf.cycle(linear, FIRST, store=url)
    assert "smoothed" not in PRIOR.enkf.cycle(linear, FIRST, store=url, mode="w").children
    assert not any("smoothed/" in key for key in fs.find(path))
    assert fs.cat_file(f"{path}-notes/thesis.tex") == b"words"


@pytest.mark.parametrize("url", ["s3"], indirect=True)
def test_a_damaged_checkpoint_on_s3_is_never_resumed_from(url, s3):
    PRIOR.enkf.cycle(linear, FIRST, store=url)
    (chunk,) = (key for key in s3.fs.find(url) if "ensemble temp/c." in key)
    whole = s3.fs.cat_file(chunk)
    for fault, contents in {"checksum": whole[::-1], "0 bytes": b"", "missing": None}.items():
        s3.fs.rm_file(chunk) if contents is None else s3.fs.pipe_file(chunk, contents)
        with pytest.raises(ValueError, match=f"checkpoint is damaged: .*ensemble temp.*{fault}"):
            PRIOR.enkf.cycle(linear, ALL, store=url, resume=True)


@pytest.mark.parametrize("url", ["memory", "disk"], indirect=True)
def test_the_members_of_a_checkpoint_that_has_gone_are_not_taken_for_land(url):
    early = PRIOR.enkf.cycle(linear, FIRST, store=url, keep="moments")
    PRIOR.enkf.cycle(linear, ALL, store=url, keep="moments", resume=True)
    with pytest.raises(FileNotFoundError, match="open it again"):
        early["checkpoint"]["temp"].compute()


@pytest.mark.parametrize("url", ["memory"], indirect=True)
def test_an_archive_of_format_1_resumes_at_a_url_and_then_on_disk_again(url, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), tmp_path / "old")
    fs, path = fsspec.url_to_fs(url)
    fs.put(str(tmp_path / "old"), path, recursive=True)
    keywords = {"lag": 2, "method": xda.ETKF(rotate=True), "rng": 11}
    obs = LINEAR_OBS.isel(obs=range(6))
    PRIOR.enkf.smooth(linear, obs, store=url, resume=True, times=range(1, 6), **keywords)
    fs.get(path, str(tmp_path / "new"), recursive=True)
    keywords["times"] = range(1, 7)
    run = PRIOR.enkf.smooth(linear, LINEAR_OBS, store=tmp_path / "new", resume=True, **keywords)
    assert_same_run(run, PRIOR.enkf.smooth(linear, LINEAR_OBS, **keywords), 1e-9)


def test_a_file_url_is_a_folder_and_a_zipped_copy_opens(tmp_path):
    run = stopped_and_resumed((tmp_path / "run.zarr").as_uri())
    assert run.attrs["xda_format"] == 1
    zipped = f"zip://::file://{shutil.make_archive(tmp_path / 'run', 'zip', tmp_path / 'run.zarr')}"
    assert_same_run(xda.open_run(zipped), run)
    with pytest.raises(ValueError, match="files cannot be replaced"):
        PRIOR.enkf.cycle(linear, ALL, store=zipped, resume=True)


@pytest.mark.parametrize("url", ["memory"], indirect=True)
@pytest.mark.parametrize("link", ["simplecache::", "dir://inner::"])
def test_a_chained_url_shows_the_latest_commit(url, link):
    run = stopped_and_resumed(link + url)
    assert_same_run(xda.open_run(url + "/inner" * link.startswith("dir")), run)


class Plain(fsspec.AbstractFileSystem):
    """Has folders and no conditions, like SFTP."""

    protocol, root_marker = "plain", "/"

    def __init__(self, **options):
        super().__init__()
        for name in ("ls", "info", "_open", "makedirs", "mv", "rm_file", "rmdir"):
            setattr(self, name, getattr(LocalFileSystem(), name))


def test_a_file_system_with_no_conditional_write_works_and_says_so(tmp_path):
    fsspec.register_implementation("plain", Plain, clobber=True)
    with pytest.warns(xda.XdaWarning, match="no conditional write"):
        stopped_and_resumed(f"plain://{tmp_path}/run.zarr")
    assert len(list(tmp_path.glob("run.zarr/checkpoint/*-*"))) == 1


@pytest.mark.parametrize("ignored", ["put_object", "delete_object"])
def test_so_does_an_s3_server_that_ignores_a_condition(s3, monkeypatch, ignored):
    change = S3Objects._change

    def careless(self, method, key, expected, **more):
        return change(self, method, key, "anything" if method == ignored else expected, **more)

    PRIOR.enkf.cycle(linear, FIRST, store=(url := s3.new_url()))
    monkeypatch.setattr(S3Objects, "_change", careless)
    word = "write" if ignored == "put_object" else "removal"
    with pytest.warns(xda.XdaWarning, match=f"no conditional {word}"):
        PRIOR.enkf.cycle(linear, FIRST, store=url, mode="w")


def test_the_server_listens_on_loopback_only(s3):
    sockets = psutil.Process(s3.process.pid).net_connections("inet")
    assert {one.laddr.ip for one in sockets} == {HOST}


def test_options_beat_the_environment_and_stay_out_of_the_archive(s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "stale")
    url, keywords = s3.new_url(), {"covariance": 1.0, "lag": 1}
    PRIOR[0].kalman.smooth(linear, FIRST, store=url, storage_options=s3.options, **keywords)
    run = xda.open_run(url, storage_options=s3.options)
    assert_same_run(run, PRIOR[0].kalman.smooth(linear, FIRST, **keywords))
    told = b"".join(s3.fs.cat(s3.fs.find(url)).values()) + f"{run!r}{run.encoding}".encode()
    assert not any(secret.encode() in told for secret in (KEY, SECRET))


def test_credentials_that_are_mended_in_the_environment_are_used(s3, monkeypatch):
    url, own_instance = s3.new_url(), {"default_block_size": 2**23}
    with monkeypatch.context() as patch:
        patch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped")
        with pytest.raises(PermissionError):
            xda.open_run(url, storage_options=own_instance)
    with pytest.raises(FileNotFoundError, match="There is nothing at"):
        xda.open_run(url, storage_options=own_instance)


def test_the_report_takes_a_url(s3, tmp_path):
    PRIOR.enkf.cycle(linear, ALL, store=(url := s3.new_url()))
    result = CliRunner().invoke(main, ["report", url, "-o", str(tmp_path / "report.html")])
    assert result.exit_code == 0, result.output
    assert "run.zarr" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("bucket", "change", "error", "remedy"),
    [
        ("absent", {}, FileNotFoundError, "bucket must be made"),
        (BUCKET, {"secret": "mistyped"}, PermissionError, "AWS_SECRET_ACCESS_KEY"),
        (BUCKET, {"key": "unknown"}, PermissionError, "AWS_ACCESS_KEY_ID"),
        (BUCKET, {"key": "dummy-reader"}, PermissionError, "credentials that allow this"),
        (BUCKET, {"endpoint_url": "http://{}:{}"}, ConnectionError, "server is up"),
        (BUCKET, {"secrte": "mistyped"}, OSError, "secrte.*Check the URL and storage_options"),
    ],
)
def test_a_store_that_cannot_be_used_is_refused_before_any_cycle(s3, bucket, change, error, remedy):
    options = s3.options | {k: v.format(HOST, *free_ports(1)) for k, v in change.items()}
    with pytest.raises(error, match=f"s3://{bucket}/run.zarr.*{remedy}") as raised:
        PRIOR.enkf.cycle(
            lambda *_: 1 / 0, FIRST, store=f"s3://{bucket}/run.zarr", storage_options=options
        )
    assert options["secret"] not in "".join(traceback.format_exception(raised.value))
    assert s3.fs.ls("") == [BUCKET]


class Indiscreet(fsspec.AbstractFileSystem):
    protocol = "indiscreet"

    def cat_file(self, path, **_):
        raise PermissionError(f"No entry to {path} with {self.storage_options}")


def test_secrets_that_a_file_system_quotes_are_left_out():
    fsspec.register_implementation("indiscreet", Indiscreet, clobber=True)
    store, options = "indiscreet://me:pass1@host/run?sig=pass2", {"client": {"token": "pass3"}}
    with pytest.raises(PermissionError, match=r"me:\*\*\*@host.*No entry") as raised:
        xda.open_run(store, storage_options=options)
    told = "".join(traceback.format_exception(raised.value))
    assert not any(f"pass{number}" in told for number in (1, 2, 3))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"store": "memroy://run"}, ValueError, "Did you mean 'memory'"),
        ({"store": Path("s3://bucket/run")}, ValueError, "URL as a string"),
        ({"store": {}}, TypeError, "not a path or a URL"),
        ({"store": "run", "storage_options": {"anon": True}}, ValueError, "is for a URL"),
        ({"store": "memory://run", "storage_options": "anon"}, TypeError, "Give a dict"),
        ({"storage_options": {"anon": True}}, ValueError, "store= too"),
    ],
)
def test_a_bad_store_is_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        PRIOR.enkf.cycle(linear, FIRST, **keywords)


@pytest.mark.parametrize("too_old", [False, True])
def test_without_a_recent_s3fs_the_extra_is_named(monkeypatch, too_old):
    def find(protocol):
        if too_old:
            return Plain
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr(fsspec, "get_filesystem_class", find)
    monkeypatch.setattr(fsspec.core, "url_to_fs", None)
    with pytest.raises(ImportError, match=r"xarray-da\[s3\]"):
        xda.open_run("s3://bucket/run.zarr")
