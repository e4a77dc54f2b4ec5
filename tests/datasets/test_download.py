import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from jaxocc import InputError, datasets
from jaxocc.datasets import download

CONTENT = b"site,x\nA,1\n"
ORIGINAL = download.Original("a.csv", "owner/repo", "c0ffee", "data/a file.csv", hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Where a server on loopback looks for ORIGINAL."""
    path = tmp_path / "web/owner/repo/c0ffee/data/a file.csv"
    path.parent.mkdir(parents=True)
    server = HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "web"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(download, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("JAXOCC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield path
    server.shutdown()
    server.server_close()


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(served):
    served.write_bytes(CONTENT)
    ORIGINAL.fetch().write_bytes(b"damaged")
    assert ORIGINAL.fetch().read_bytes() == CONTENT
    served.unlink()
    assert ORIGINAL.fetch().read_bytes() == CONTENT


def test_a_wrong_or_missing_download_is_refused_and_not_kept(served, tmp_path):
    with pytest.raises(InputError, match="Could not download.*JAXOCC_DATA"):
        ORIGINAL.fetch()
    served.write_bytes(b"something else")
    with pytest.raises(InputError, match="SHA-256"):
        ORIGINAL.fetch()
    assert not list((tmp_path / "cache").rglob("*.csv"))


def test_a_folder_of_originals_is_checked_too(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXOCC_DATA", str(tmp_path))
    with pytest.raises(InputError, match="has no a.csv"):
        ORIGINAL.fetch()
    (tmp_path / "a.csv").write_bytes(b"something else")
    with pytest.raises(InputError, match="SHA-256"):
        ORIGINAL.fetch()


def test_an_unknown_data_set_gets_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'swiss_tits'"):
        datasets.load("swisstits")


def test_the_swiss_tits_match_the_tidy_tables(shared, monkeypatch):
    monkeypatch.setenv("JAXOCC_DATA", str(shared / "data" / "originals"))
    tables = datasets.swiss_tits()._tables
    ours = tables["visits"].frame.merge(tables["sites"].frame).set_index(["site", "season", "survey"])
    visits, units, sites = (
        pd.read_csv(shared / f"data/swiss_tits/{name}.csv") for name in ("detection", "occupancy", "coords")
    )
    tidy = visits.merge(units).merge(sites).set_index(["site", "season", "survey"])
    tidy = tidy.rename(columns={"forest": "forest_percent", "elev": "elev_m", "duration": "duration_min"})
    assert len(ours) == len(tidy)
    np.testing.assert_allclose(ours.loc[tidy.index, tidy.columns], tidy)
    np.testing.assert_allclose(ours[["forest", "elev", "duration"]].agg(["mean", "std"]), [[0] * 3, [1] * 3], atol=2e-3)
