"""Checks of the options that the public functions share."""

from collections.abc import Sequence
from numbers import Integral, Real
from types import EllipsisType
from typing import Any

import numpy as np

from ._types import Seed


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, but is {alpha!r}. It is the share of the kept "
            "subspace that may be noise, such as 0.05, and not a number of components."
        )
    return float(alpha)


def check_choice(name: str, value: Any, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, but is {value!r}.")


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, but is {value!r}.")
    return int(value)


def check_seed(rng: Seed) -> int:
    """A seed that can be stored with the result, and that repeats the run."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng must be a non-negative integer, a numpy.random.Generator or None, but is {rng!r}."
        ) from error


def check_dtype(dtype: Any) -> str:
    try:
        if np.dtype(dtype).kind == "f":
            return str(np.dtype(dtype))
    except TypeError:
        pass
    raise ValueError(f"dtype must be a float type, such as 'float32' or 'float64', but is {dtype!r}.")


def seed_from(rng: Seed, random_state: Any) -> Seed:
    if isinstance(random_state, EllipsisType):
        return rng
    if rng != 0:
        raise ValueError("random_state is another name for rng. Pass only one of them.")
    return random_state.randint(2**31) if isinstance(random_state, np.random.RandomState) else random_state
