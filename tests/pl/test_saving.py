import matplotlib.pyplot as plt
import pytest

from scfdrpca import pl, tl
from tests.support import fitted

PLOTS = [pl.singular_values, pl.fdr_curve, pl.spacings, pl.elbow, pl.genes, pl.summary, pl.calibration]


@pytest.fixture(scope="module")
def adata():
    adata = fitted()
    tl.calibrate(adata, "type", n_draws=2)
    return adata


@pytest.mark.parametrize("plot", PLOTS)
def test_every_plot_is_saved_at_its_path(plot, adata, tmp_path):
    plot(adata, save=tmp_path / "a.svg")
    assert [path.name for path in tmp_path.iterdir()] == ["a.svg"]
    assert (tmp_path / "a.svg").read_bytes().rstrip().endswith(b"</svg>")


def test_files_are_fit_for_print(adata, tmp_path):
    pl.elbow(adata, save=str(tmp_path / "a.PNG"))
    assert plt.imread(tmp_path / "a.PNG").shape[:2] == (4.2 * 300, 5.2 * 300)
    with plt.rc_context({"savefig.dpi": 50}):
        pl.elbow(adata, save=tmp_path / "a.png")
    assert plt.imread(tmp_path / "a.png").shape[:2] == (4.2 * 50, 5.2 * 50)
    pl.elbow(adata, save=tmp_path / "a.pdf")
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()


def test_the_figure_of_the_given_axes_is_saved(adata, tmp_path):
    ax = plt.figure().subfigures(1, 2)[0].subplots()
    plt.figure()
    pl.elbow(adata, ax=ax, save=tmp_path / "a.svg")
    assert b"Variance explained" in (tmp_path / "a.svg").read_bytes()


@pytest.mark.parametrize(
    ("save", "name"),
    [
        (True, "fdr_elbow.pdf"),
        (".svg", "fdr_elbow.svg"),
        ("_b.svg", "fdr_elbow_b.svg"),
        ("_b", "fdr_elbow_b.pdf"),
        ("_res0.5", "fdr_elbow_res0.5.pdf"),
        ("_res0.5.png", "fdr_elbow_res0.5.png"),
    ],
)
def test_scanpys_endings_go_to_its_folder(save, name, adata, tmp_path, scanpy_setting):
    scanpy_setting("figdir", tmp_path / "figures")
    pl.elbow(adata, save=save)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == [name]


def test_scanpys_autosave_is_honoured(adata, tmp_path, scanpy_setting):
    scanpy_setting("figdir", tmp_path)
    scanpy_setting("autosave", True)
    pl.elbow(adata)
    pl.summary(adata, save=False)
    assert [path.name for path in tmp_path.iterdir()] == ["fdr_elbow.pdf"]


def test_a_plot_does_not_replace_data(adata, tmp_path):
    (tmp_path / "a.h5ad").write_bytes(b"data")
    with pytest.raises(ValueError, match="not supported"):
        pl.summary(adata, save=tmp_path / "a.h5ad")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"data"]
