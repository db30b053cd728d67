import dask.array as da

import scfdrpca
from scfdrpca import _progress
from tests.support import expression, fitted


def test_a_short_run_shows_no_bar(capsys):
    fitted()
    assert capsys.readouterr() == ("", "")


def test_long_runs_show_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    adata = fitted(da.from_array(expression(), chunks=(100, -1)))
    assert "fdr_pca: covariance" in capsys.readouterr().err
    scfdrpca.tl.calibrate(adata, "type", n_draws=2)
    assert "calibrate: draws" in capsys.readouterr().err
