"""Checks of the options that the public functions share."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import EllipsisType
from typing import Any

import numpy as np

from ._stats.rank import RankRule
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


def check_rule(rank: Any, max_rank: Any, gap_factor: Any) -> RankRule:
    rank = None if rank is None else check_count("rank", rank)
    max_rank = None if max_rank is None else check_count("max_rank", max_rank)
    if rank is not None and max_rank is not None and rank > max_rank:
        raise ValueError(f"rank={rank} is above max_rank={max_rank}. Pass only one of them.")
    if not isinstance(gap_factor, Real) or not 0 < float(gap_factor) < np.inf:
        raise ValueError(f"gap_factor must be a positive number, such as 1, but is {gap_factor!r}.")
    return RankRule(rank, max_rank, float(gap_factor))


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


def listed(names: Iterable[Any], most: int = 10) -> str:
    names = [name for name in names if name is not None]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + rest if names else "none"


def seed_from(rng: Seed, random_state: Any) -> Seed:
    if isinstance(random_state, EllipsisType):
        return rng
    if rng != 0:
        raise ValueError("random_state is another name for rng. Pass only one of them.")
    return random_state.randint(2**31) if isinstance(random_state, np.random.RandomState) else random_state


def refuse(doubts: Iterable[str], *, check_values: bool) -> None:
    """Raise the first of these doubts, unless the user has asked to go on."""
    for doubt in doubts if check_values else ():
        raise ValueError(f"{doubt} To go on all the same, pass check_values=False.")
