import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from reform_pl import UserError
from reform_pl.storage.download import DownloadError, download

BODY = bytes(range(256)) * 100


@pytest.fixture
def fetch(server, tmp_path):
    server.files["a.npz"] = BODY

    def fetch(name="a.npz", timeout=5, retries=0, **options):
        download(f"{server.url}/{name}", tmp_path / name, timeout=timeout, retries=retries, **options)
        return (tmp_path / name).read_bytes()

    return fetch


def test_a_file_is_fetched_once(fetch, server):
    assert fetch() == fetch() == BODY
    assert len(server.requests) == 1


def test_parallel_jobs_share_one_download(fetch, server):
    server.faults = ["slow"]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: fetch(), range(3))) == [BODY] * 3
    assert len(server.requests) == 1


def test_passing_faults_are_retried(fetch, server):
    server.faults = [503, "short"]
    assert fetch(retries=2) == BODY


@pytest.mark.parametrize(
    ("fault", "cause"), [("short", "bytes"), (500, "500"), ("silence", "timed out"), ("page", "web page")]
)
def test_a_lasting_fault_leaves_no_file(fetch, server, tmp_path, fault, cause):
    server.faults = [fault] * 3
    with pytest.raises(DownloadError, match=cause):
        fetch(timeout=0.2 if fault == "silence" else 5)
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".lock"] == []


def test_checksums_are_held_against_downloads_and_the_cache(fetch, tmp_path):
    with pytest.raises(DownloadError, match="hash"):
        fetch(sha256="0" * 64)
    assert not (tmp_path / "a.npz").exists()
    assert fetch(sha256=hashlib.sha256(BODY).hexdigest()) == BODY
    with pytest.raises(UserError, match="wrong checksum"):
        fetch(sha256="0" * 64)


def test_a_missing_file_is_named(fetch):
    with pytest.raises(DownloadError, match=r"b\.npz: 404"):
        fetch("b.npz")


def test_offline_means_no_request(fetch, server, monkeypatch):
    monkeypatch.setenv("REFORM_PL_OFFLINE", "1")
    with pytest.raises(DownloadError, match="REFORM_PL_OFFLINE"):
        fetch()
    assert server.requests == []


def test_others_who_share_the_folder_can_read_the_file(fetch, tmp_path):
    fetch()
    (tmp_path / "usual").touch()
    assert (tmp_path / "a.npz").stat().st_mode == (tmp_path / "usual").stat().st_mode
