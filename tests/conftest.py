import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from benchmarks import data

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def pytest_configure(config):
    # Workers inherit this. Their threads would only fight over the cores.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(config, items):
    """mudata 0.4.1 cannot be imported beside anndata 0.14, so CI runs its tests on the lowest versions."""
    if not (marked := [item for item in items if item.get_closest_marker("mudata")]):
        return
    try:
        import mudata  # noqa: F401
    except (ImportError, TypeError):
        config.hook.pytest_deselected(items=marked)
        items[:] = [item for item in items if item not in marked]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"Skipped under --no-skips: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get(data.VARIABLE):
        pytest.skip(f"needs real data: set {data.VARIABLE} to their folder (see docs/contributing.md)")
    return data


@pytest.fixture(scope="session")
def pbmc3k(real_data):
    """Call it with "paper" or "unscaled" for a fresh copy."""
    recipes = {"paper": real_data.pbmc3k_paper(), "unscaled": real_data.pbmc3k_unscaled()}
    return lambda name: recipes[name].copy()


@pytest.fixture
def scanpy_setting():
    """Call it with a name and a value, which holds until the test ends."""
    import scanpy as sc

    before = {}

    def change(name, value):
        before.setdefault(name, getattr(sc.settings, name))
        setattr(sc.settings, name, value)

    yield change
    for name, value in before.items():
        setattr(sc.settings, name, value)


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Runs a test twice. The second time, every matrix takes the compiled kernels."""
    if request.param == "large":
        monkeypatch.setattr("scfdrpca._matrix.sources.SMALL_ENTRIES", 0)
    return request.param


@pytest.fixture
def small_blocks(monkeypatch):
    """Cuts even a small matrix into many blocks, and those into many parts."""
    monkeypatch.setattr("scfdrpca._matrix.sources._SPARSE_ENTRIES", 3000)
    monkeypatch.setattr("scfdrpca._matrix.sources.SLAB_ENTRIES", 10_000)
    monkeypatch.setattr("scfdrpca._matrix.scores._PIECE_BYTES", 2000)
    monkeypatch.setattr("scfdrpca._matrix.centring._TILE_ENTRIES", 1)
    monkeypatch.setattr("scfdrpca._method.unequal_noise._ROWS", 20)
