"""Type aliases that every layer uses."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Side: TypeAlias = Literal["auto", "genes", "cells", "both"]
Noise: TypeAlias = Literal["unequal", "equal"]
Scale: TypeAlias = Literal["noise"] | None
Modality: TypeAlias = Literal["rna", "atac", "protein"]
Solver: TypeAlias = Literal["auto", "covariance_eigh", "block_lanczos", "arpack"]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Merge: TypeAlias = Literal["unmarked", "all", "noise"]
