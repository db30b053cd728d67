"""The way from an input to an output, with all checks made before the work in between."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd

from . import atomic, formats, links, reading, writing
from .access import tree
from .errors import Refusal, explaining

# Names that zarr keeps for itself, or reads as a path.
_NOT_IN_ZARR = {".", "..", ".zarray", *formats.ZARR_METADATA}
_MAX_KEY_BYTES = 200


class Transfer:
    """If the formats agree, the output is a copy of the input with only the changed entries written."""

    def __init__(
        self, source: Path, target: Path, *, backed: bool, replaces_x: bool = False, from_raw: bool = False
    ) -> None:
        self._from_raw = from_raw
        self._source, self._target, self._backed = source, target, backed
        self._kind, self._target_kind = formats.input_format(source), formats.output_format(target)
        self._is_copy = self._kind == self._target_kind and not from_raw
        if from_raw and (backed or (target.exists() and target.samefile(source))):
            raise Refusal(
                "--raw makes a new AnnData of raw's genes, without X and the layers. Give it another OUT "
                "than IN, and leave out --backed."
            )
        if backed and not self._is_copy:
            raise Refusal(
                f"--backed cannot convert {self._kind} to {self._target_kind}. Leave it out, or give an h5ad "
                "or zarr input and an output of the same format."
            )
        source, target = source.resolve(), target.resolve()
        is_inside = source.is_relative_to(target) or (target.is_relative_to(source) and self._kind == "zarr")
        if source != target and is_inside:
            raise Refusal("IN and OUT lie one inside the other. Choose another OUT.")
        with explaining("read", self._source):
            links.check_links(source, target, copied=self._is_copy)
            if replaces_x and self._is_copy:
                links.require_no_link_to_x(source)
            self._state = _state(source) if self._is_copy else {}
        atomic.require_writable(self._target, sum(size for size, _ in self._state.values()))
        self._changes: writing.Changes = {}

    @property
    def stores(self) -> list[Path]:
        """The paths that nothing else may be written to, or into."""
        return [self._target] if self._kind == "10x mtx" else [self._source, self._target]

    def check_key(self, key: str) -> None:
        is_zarr = self._target_kind == "zarr"
        if key == "." or (is_zarr and (key in _NOT_IN_ZARR or "\\" in key)):
            raise Refusal(
                f"--key-added '{key}' cannot name an entry in {self._target_kind} format, which would read "
                "it as a path. Use letters, digits and underscores."
            )
        if is_zarr and len(key.encode()) > _MAX_KEY_BYTES:
            raise Refusal(f"--key-added names a folder in zarr, so keep it within {_MAX_KEY_BYTES} bytes.")

    @contextmanager
    def read(self, layer: str | None, uns_keys: Sequence[str]) -> Iterator[ad.AnnData]:
        """Of ``uns``, only these entries may be needed."""
        if not self._is_copy:
            adata = reading.read_whole(self._source, self._kind)
            yield self._raw_of(adata) if self._from_raw else adata
            return
        with reading.read_needed(self._source, self._kind, layer, uns_keys, backed=self._backed) as adata:
            before = _entries(adata)
            yield adata
            # The layers that stayed on disk can be listed only while it is open.
            self._changes = _changes(before, _entries(adata))

    @property
    def is_10x(self) -> bool:
        return self._kind.startswith("10x")

    def _raw_of(self, adata: ad.AnnData) -> ad.AnnData:
        if adata.raw is None:
            raise Refusal(f"{self._source} has no raw. Leave out --raw, or name a layer with --layer.")
        return ad.AnnData(adata.raw.X, obs=adata.obs, var=adata.raw.var, obsm=dict(adata.obsm))

    def write(self, adata: ad.AnnData) -> None:
        is_folder = self._target_kind == "zarr"
        with explaining("write", self._target), atomic.replacing(self._target, is_folder=is_folder) as draft:
            if self._is_copy:
                writing.write_copy(self._source, draft, adata, self._changes)
                if _state(self._source.resolve()) != self._state:
                    raise Refusal(
                        f"{self._source} changed during the run, so nothing was written. Run again."
                    )
            else:
                writing.write_new(adata, draft, self._target_kind)
            # Something else may have taken the name since the run began.
            formats.output_format(self._target)


def _state(root: Path) -> dict[Path, tuple[int, int]]:
    states = ((path, path.stat()) for path in tree(root) if path.is_file())
    return {path: (state.st_size, state.st_mtime_ns) for path, state in states}


def _entries(adata: ad.AnnData) -> dict[tuple[str, str], Any]:
    return {writing.X: adata.X} | {
        (slot, key): value.copy() if slot in writing.TABLES else value
        for slot in ("layers", "obsm", "varm", "obs", "var", "uns")
        for key, value in getattr(adata, slot).items()
        if key is not None  # anndata 0.13 lists X among the layers.
    }


def _changes(before: writing.Changes, after: writing.Changes) -> writing.Changes:
    changes = {}
    for place in {**before, **after}:
        old, new = before.get(place), after.get(place)
        # A table hands out a new object for a column each time.
        if not (old is new or (isinstance(old, pd.Series) and old.equals(new))):
            changes[place] = new.to_numpy() if isinstance(new, pd.Series) else new
    return changes
