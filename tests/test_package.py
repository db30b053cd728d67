import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import scfdrpca", {"numba", "scanpy", "matplotlib", "dask", "anndata", "sklearn"}),
        (
            "import scfdrpca, anndata; from tests.support import fitted; fitted()",
            {"matplotlib", "scfdrpca.pl"},
        ),
    ],
)
def test_imports_stay_light(code, absent, pytestconfig):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    modules = subprocess.run(
        command, capture_output=True, text=True, check=True, cwd=pytestconfig.rootpath
    ).stdout
    assert "scfdrpca" in modules.split()
    assert not absent & set(modules.split())
