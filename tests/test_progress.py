import sys
from types import SimpleNamespace

import dask.array as da
import pytest

import scfdrpca
from scfdrpca import _progress
from tests.support import expression, fitted


@pytest.fixture
def long_run(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    return lambda: fitted(da.from_array(expression(), chunks=(100, -1)))


def as_terminal(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)


def test_a_short_run_shows_no_bar(capsys, monkeypatch):
    as_terminal(monkeypatch)
    fitted()
    assert capsys.readouterr() == ("", "")


def test_long_runs_show_a_bar(long_run, capsys, monkeypatch):
    as_terminal(monkeypatch)
    adata = long_run()
    assert "fdr_pca: covariance" in capsys.readouterr().err
    scfdrpca.tl.calibrate(adata, "type", n_draws=2)
    assert "calibrate: draws" in capsys.readouterr().err


def test_a_notebook_shows_a_bar(long_run, capsys, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    long_run()
    assert "fdr_pca: covariance" in capsys.readouterr().err


def test_a_log_gets_no_bar(long_run, capsys):
    long_run()
    assert capsys.readouterr() == ("", "")


def test_verbosity_0_shows_no_bar(long_run, capsys, monkeypatch, scanpy_setting):
    as_terminal(monkeypatch)
    scanpy_setting("verbosity", 0)
    long_run()
    assert capsys.readouterr() == ("", "")
