import pytest

from scfdrpca import pp, tl
from tests.clusters.support import SIZES
from tests.pp.support import unequal


@pytest.fixture(scope="module")
def done():
    adata = pp.recipe_fdr(unequal(sizes=SIZES), copy=True)
    return tl.clusters(adata, copy=True)


@pytest.fixture
def adata(done):
    return done.copy()
