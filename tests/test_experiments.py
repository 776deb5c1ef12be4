import functools
import hashlib
import http.server
import threading

import pooch
import public_data
import pytest


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    (served := tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("ADP_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr(public_data, "ADDRESSES", {"brazil/": f"http://127.0.0.1:{server.server_port}/"})
        monkeypatch.setattr(public_data, "CHECKSUMS", {"brazil/a.csv": hashlib.sha256(b"1,2").hexdigest()})
        yield served / "a.csv"
        server.shutdown()


def test_a_file_is_fetched_once_and_checked(stand_in):
    stand_in.write_bytes(b"1,3")
    with pytest.raises(ValueError, match="SHA256"):
        public_data.data_file("brazil/a.csv")
    stand_in.write_bytes(b"1,2")
    public_data.data_file("brazil/a.csv")
    stand_in.unlink()
    assert public_data.data_file("brazil/a.csv").read_bytes() == b"1,2"


def test_the_checksums_are_those_of_the_published_files(data):
    assert {
        name: hashlib.sha256((data / name).read_bytes()).hexdigest() for name in public_data.CHECKSUMS
    } == public_data.CHECKSUMS
