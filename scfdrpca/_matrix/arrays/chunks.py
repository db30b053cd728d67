"""Read slices of a local zarr array in anndata's default layout, straight into their place.

zarr copies each chunk twice after it is decompressed, and hands the work between three threads.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np

from ..._types import Array
from .base import library_of

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
#: A shard ends in each chunk's offset and length, and then a checksum of those.
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4
#: As the last four bytes of a chunk, neither a finite float nor an index.
_UNWRITTEN = -1


def with_direct_reads(array: Any) -> Any:
    """Something to slice in place of a one-dimensional array, or that array."""
    if library_of(array) != "zarr" or type(array.store).__name__ != "LocalStore":
        return array
    is_native = np.little_endian and array.dtype.isnative
    return _DirectReader(array) if is_native and _is_default_layout(array.metadata.to_dict()) else array


def _is_default_layout(metadata: dict[str, Any]) -> bool:
    if metadata.get("chunk_key_encoding") != _KEYS or metadata["chunk_grid"]["name"] != "regular":
        return False
    codecs = metadata["codecs"]
    if len(codecs) == 1 and codecs[0]["name"] == "sharding_indexed":
        shards = codecs[0]["configuration"]
        if shards["index_location"] != "end" or list(shards["index_codecs"]) != [_BYTES, {"name": "crc32c"}]:
            return False
        codecs = shards["codecs"]
    return codecs[0] == _BYTES and [each["name"] for each in codecs[1:]] == ["zstd"]


class _DirectReader:
    def __init__(self, array: Any) -> None:
        self._array, self._folder = array, Path(array.store.root, array.path, "c")
        self.dtype, (self._length,), (self._chunk,) = array.dtype, array.shape, array.chunks
        self._per_shard = array.shards[0] // self._chunk if array.shards else None

    def __getitem__(self, entries: slice) -> Array:
        # zarr knows what a missing chunk stands for, and how to report a damaged one.
        with suppress(OSError, ValueError, RuntimeError):
            return self._read(*entries.indices(self._length)[:2])
        return self._array[entries]

    def _read(self, start: int, stop: int) -> Array:
        first = start // self._chunk
        numbers = range(first, -(-stop // self._chunk))
        out, zstd = np.empty((len(numbers), self._chunk), self.dtype), numcodecs.Zstd()
        # The codec does not tell when a chunk is too short.
        ends = out.view(np.int32)[:, -1]
        ends[:] = _UNWRITTEN
        for chunk, packed in zip(out, self._packed(numbers), strict=True):
            zstd.decode(packed, chunk)
        if (ends == _UNWRITTEN).any():
            raise ValueError("A chunk may be too short.")
        return out.ravel()[start - first * self._chunk : stop - first * self._chunk]

    def _packed(self, numbers: range) -> Iterator[bytes]:
        if not (count := self._per_shard):
            yield from ((self._folder / str(number)).read_bytes() for number in numbers)
            return
        for first in range(numbers.start - numbers.start % count, numbers.stop, count):
            with (self._folder / str(first // count)).open("rb") as shard:
                end = shard.seek(-_ENTRY_BYTES * count - _CHECKSUM_BYTES, os.SEEK_END)
                index = np.frombuffer(numcodecs.get_codec({"id": "crc32c"}).decode(shard.read()), "<u8")
                wanted = index.reshape(count, 2)[max(numbers.start - first, 0) : numbers.stop - first]
                for offset, length in wanted.tolist():
                    if offset + length > end:
                        raise ValueError("A chunk is not stored.")
                    shard.seek(offset)
                    yield shard.read(length)
