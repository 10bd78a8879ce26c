import functools
import http.server
import threading

import pytest

import mgljax as mj
from mgljax.datasets import _sources


@pytest.fixture
def server(shared_file, monkeypatch):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=shared_file("earth-model.csv").parent)
    monkeypatch.delenv("MGLJAX_DATA")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield lambda name: monkeypatch.setattr(
            _sources, "EARTHQUAKE_URL", f"http://127.0.0.1:{running.server_port}/{name}"
        )
        running.shutdown()


def test_danish_losses():
    assert (len(mj.datasets.danish()), len(mj.datasets.danish(positive=True))) == (2167, 1502)


def test_earthquakes_are_downloaded_once(server, tmp_path):
    server("earth-model.csv")
    assert len(mj.datasets.earthquake(tmp_path)) == 291
    server("gone.csv")
    assert mj.datasets.earthquake(tmp_path)["y2"].max() == 445010


@pytest.mark.parametrize(("name", "cause"), [("gone.csv", "HTTPError"), ("danish.csv", "checksum")])
def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(name, cause, server, tmp_path):
    server(name)
    with pytest.raises(OSError, match=f"{cause}.*Fetch http.*MGLJAX_DATA"):
        mj.datasets.earthquake(tmp_path)
    assert not list(tmp_path.iterdir())
