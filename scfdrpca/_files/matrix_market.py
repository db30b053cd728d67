"""Read a 10x matrix with its barcodes and features, as Cell Ranger writes them or GEO ships them.

scanpy's reader takes only Cell Ranger's own names, columns and compression.
"""

import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import io, sparse

from .._checks import listed
from .errors import Refusal, explaining

_MATRIX = re.compile(r"(.*)\.mtx(?:\.gz)?", re.IGNORECASE)
_BARCODES = re.compile(r"(.*)barcodes?(.*)\.(?:tsv|txt|csv)(?:\.gz)?", re.IGNORECASE)
_FEATURES = re.compile(
    r"(?:(.*)(?:features|genes)(.*)\.(?:tsv|txt|csv)|(.*)peaks(.*)\.bed)(?:\.gz)?", re.IGNORECASE
)


def is_part(path: Path) -> bool:
    """Whether it is a matrix file, or a folder with any of the three files."""
    if path.is_dir():
        return any(_files(path, pattern) for pattern in (_MATRIX, _BARCODES, _FEATURES))
    return path.is_file() and _MATRIX.fullmatch(path.name) is not None


def read_matrix_market(path: Path) -> ad.AnnData:
    """``path`` is the matrix file, or a folder that has only one."""
    _refuse_parse(path if path.is_dir() else path.parent)
    matrix = _only_matrix(path) if path.is_dir() else path
    barcodes_file = _companion(matrix, _BARCODES, "barcodes.tsv")
    features_file = _companion(matrix, _FEATURES, "features.tsv or genes.tsv")
    barcodes = _table(barcodes_file)
    features = _peaks(features_file) if ".bed" in features_file.suffixes else _table(features_file)
    if features.shape[1] == 1 and features[0].str.contains(r"[,;\s]").all():
        raise Refusal(
            f"The columns of {features_file} cannot be told apart, as in {features[0][0]!r}. Save it with "
            "tabs between them and a name that ends in .tsv."
        )
    with explaining("read", matrix):
        shape = io.mminfo(matrix)[:2]
        if shape != (len(features), len(barcodes)) == shape[::-1]:
            raise Refusal(
                f"{matrix} is transposed: it has a row for each of the {len(barcodes)} barcodes, and a 10x "
                "matrix has one for each feature. Save its transpose, or save the data as h5ad."
            )
        _require_length(features_file, len(features), matrix, shape[0], "rows")
        _require_length(barcodes_file, len(barcodes), matrix, shape[1], "columns")
        x = sparse.csr_matrix(io.mmread(matrix).T, dtype=np.float32)
    return ad.AnnData(x, obs=pd.DataFrame(index=barcodes[0].to_numpy()), var=_var(features))


def _refuse_parse(folder: Path) -> None:
    if not _files(folder, _BARCODES) and any(folder.glob("cell_metadata.csv*")):
        raise Refusal(
            f"{folder} is from Parse Biosciences, and has no barcodes.tsv. Convert it there, in Python: "
            "import anndata, pandas; adata = anndata.io.read_mtx('count_matrix.mtx'); "
            "adata.obs = pandas.read_csv('cell_metadata.csv', index_col=0); "
            "adata.var = pandas.read_csv('all_genes.csv', index_col=0); adata.write_h5ad('counts.h5ad'). "
            "Older folders call the matrix DGE.mtx."
        )


def _files(folder: Path, pattern: re.Pattern[str]) -> dict[Path, str]:
    """The files that match, each with the rest of its name, which tells its sample."""
    # macOS puts a hidden "._" file beside each file on a foreign disk or in an archive.
    names = {path.name for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()}
    # Of a file that was unpacked beside its archive, the archive is read.
    matches = (pattern.fullmatch(name) for name in sorted(names) if f"{name}.gz" not in names)
    return {folder / match[0]: _sample("".join(filter(None, match.groups()))) for match in matches if match}


def _sample(name: str) -> str:
    """Signs stay, since they tell samples such as CD45+ and CD45- apart."""
    return re.sub(r"matrix|counts?|[._\s]", "", name.lower())


def _only_matrix(folder: Path) -> Path:
    matrices = list(_files(folder, _MATRIX))
    if not matrices:
        raise Refusal(f"{folder} has no matrix.mtx, gzipped or not. Put it beside its barcodes and features.")
    if len(matrices) > 1:
        raise Refusal(
            f"{folder} holds {len(matrices)} 10x matrices. Name one of them as the input: "
            f"{listed(each.name for each in matrices)}."
        )
    return matrices[0]


def _companion(matrix: Path, pattern: re.Pattern[str], usual_name: str) -> Path:
    """The file of the matrix's own sample, or else one that serves several."""
    files = _files(matrix.parent, pattern)
    matrices = _files(matrix.parent, _MATRIX)
    sample = _sample(matrix.name.lower().rpartition(".mtx")[0])
    taken = {each for path, each in matrices.items() if path != matrix}
    found = [path for path in files if files[path] == sample]
    # A hyphen may also be a mere separator.
    found = found or [
        path for path in files if files[path].strip("-") == sample.strip("-") and files[path] not in taken
    ]
    if not found and "matrix" not in matrix.name.lower():
        # STARsolo writes further matrices, such as spliced.mtx, beside one pair of files.
        found = [path for path in files if not files[path]]
    if not found:
        # A study's samples often share one file of features. Barcodes of another sample never fit.
        found = [
            path
            for path in files
            if files[path] not in taken and (pattern is _FEATURES or not (files[path] and sample))
        ]
    if not found:
        raise Refusal(f"{matrix} has no {usual_name} beside it, gzipped or not. Put that file in its folder.")
    if len(found) > 1:
        raise Refusal(
            f"Each of {listed(each.name for each in found)} could belong to {matrix}. Move the others away."
        )
    return found[0]


def _table(path: Path) -> pd.DataFrame:
    separator = "," if ".csv" in path.suffixes else "\t"
    with explaining("read", path):
        # "NA" and "nan" are names of genes.
        return pd.read_csv(path, sep=separator, header=None, dtype=str, na_filter=False).map(str.strip)


def _peaks(path: Path) -> pd.DataFrame:
    """Cell Ranger ATAC's regions, in the columns of a features file."""
    with explaining("read", path):
        regions = pd.read_csv(path, sep="\t", header=None, dtype=str, comment="#", usecols=[0, 1, 2])
    names = regions[0] + ":" + regions[1] + "-" + regions[2]
    return pd.DataFrame({0: names, 1: names, 2: "Peaks"})


def _require_length(path: Path, n_lines: int, matrix: Path, expected: int, axis: str) -> None:
    if n_lines != expected:
        cure = "Remove its header line" if n_lines == expected + 1 else "Remove any line that is not a name"
        raise Refusal(
            f"{path} has {n_lines} lines, but {matrix.name} has {expected} {axis}. {cure}, or check that "
            "both files are whole and of the same sample."
        )


def _var(features: pd.DataFrame) -> pd.DataFrame:
    """The columns are the ID, the symbol and the type. As in scanpy, the symbols become the names."""
    names = features[0].where(features[1] == "", features[1]) if 1 in features else features[0]
    var = pd.DataFrame(index=ad.utils.make_index_unique(pd.Index(names.to_numpy())))
    if 1 in features:
        var["gene_ids"] = features[0].to_numpy()
    if 2 in features:
        var["feature_types"] = features[2].to_numpy()
    return var
