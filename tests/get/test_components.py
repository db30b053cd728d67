import numpy as np

from scfdrpca import get
from tests.support import assert_close, fitted, spiked


def test_components():
    x = spiked(600, 200)[0]
    table = get.components(fitted(x, 0.03, side="cells"))
    values = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    assert table.index.tolist() == list(range(1, 201))
    assert_close(table["singular_value"], values)
    assert_close(table["variance_ratio"], values**2 / (values**2).sum())
    assert_close(table["fdr"], 1 - table["overlap_cells"].cumsum() / table.index)
    assert (table["overlap_genes"] > 0).sum() == 4
    assert table["selected"].equals(table["fdr"] <= 0.03)
