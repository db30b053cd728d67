"""Run the tool on a matrix, and many such jobs side by side."""

import io
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from multiprocessing import get_context
from typing import Any

import anndata as ad
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import scfdrpca


def run(x: Any, **options: Any) -> ad.AnnData:
    """By default at the paper's alpha and side. Doubts are stored, and nothing is refused."""
    adata = ad.AnnData(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scfdrpca.FDRWarning)
        scfdrpca.tl.fdr_pca(adata, **{"alpha": 0.05, "side": "genes", "check_values": False} | options)
    return adata


def _on_one_thread(function: Callable[..., list], job: tuple) -> list:
    warnings.simplefilter("ignore")
    # The workers' own progress bars would draw over each other.
    with threadpool_limits(1), redirect_stderr(io.StringIO()):
        return function(*job)


def in_parallel(function: Callable[..., list], jobs: Iterable[tuple]) -> list:
    """Join the lists that the jobs return, in order."""
    with ProcessPoolExecutor(min(os.cpu_count(), 8), mp_context=get_context("spawn")) as pool:
        futures = [pool.submit(_on_one_thread, function, job) for job in jobs]
        return [row for future in tqdm(futures, disable=None) for row in future.result()]
