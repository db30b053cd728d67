"""Print results as the docs show them."""

import os
import platform
from importlib.metadata import version

import pandas as pd
from threadpoolctl import threadpool_info


def print_table(title: str, table: pd.DataFrame, digits: int = 2) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:.{digits}f}"
        return str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy().tolist()]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, row)) + " |" for row in rows), sep="\n", flush=True)


def print_machine() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("scanpy", "numpy", "scipy", "numba"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    # A setting such as OPENBLAS_CORETYPE can halve BLAS's speed, and with it the peer's.
    libraries = (each for each in threadpool_info() if each["user_api"] == "blas")
    print("BLAS:", ", ".join(f"{each['internal_api']} for {each.get('architecture')}" for each in libraries))
