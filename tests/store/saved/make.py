"""Write the current format: ``python -m tests.store.saved.make``. Never rewrite a released file."""

from pathlib import Path

import numpy as np

from scfdrpca import tl
from scfdrpca._store.formats import FORMAT_VERSION
from tests.support import clustered, expression, fitted

if __name__ == "__main__":
    adata = clustered(expression(150, 60))
    adata.obs["batch"], adata.obs["depth"] = (np.arange(150) % 2).astype(str), np.cos(np.arange(150))
    fitted(adata, 0.2, scale="noise", covariates=["batch", "depth"])
    tl.calibrate(adata, "type", n_draws=2)
    tl.significant_genes(adata)
    tl.clusters(adata)
    adata.write_h5ad(Path(__file__).with_name(f"format_{FORMAT_VERSION}.h5ad"))
