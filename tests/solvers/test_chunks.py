"""Direct reads of a zarr array give what zarr gives, and leave all that is unusual to it."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec, ZstdCodec

from scfdrpca._matrix.arrays.chunks import with_direct_reads

VALUES = np.random.default_rng(0).integers(1, 10**6, 1000)
SLICES = [(0, 1000), (0, 0), (35, 35), (31, 32), (30, 60), (29, 91), (100, 700), (985, 1000), (990, 2000)]
LAYOUTS = {"chunks": {"chunks": (30,)}, "shards": {"chunks": (30,), "shards": (90,)}}
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def stored(folder, values=VALUES, dtype="f4", **options):
    array = zarr.create_array(folder, name="X/data", shape=values.shape, dtype=dtype, **options)
    array[:] = values
    return array


def assert_reads(array, values):
    reader = with_direct_reads(array)
    for start, stop in SLICES:
        found = reader[np.int64(start) : np.int64(stop)]
        assert found.dtype.kind == array.dtype.kind
        assert np.array_equal(found, values[start:stop])


@each_layout
@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8"])
def test_the_default_layout_is_read_without_zarr(layout, dtype, tmp_path, monkeypatch):
    array = stored(tmp_path, dtype=dtype, **layout)
    monkeypatch.delattr(zarr.Array, "__getitem__")
    assert_reads(array, VALUES)


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"compressors": None},
        {"compressors": BloscCodec()},
        {"compressors": [ZstdCodec(), ZstdCodec()]},
        {"serializer": BytesCodec(endian="big")},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"shards": {"shape": (90,), "index_location": "start"}},
        {"serializer": ShardingCodec(chunk_shape=(10,), codecs=[BytesCodec(), ZstdCodec()])},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")
def test_other_layouts_are_left_to_zarr(options, tmp_path):
    array = stored(tmp_path, chunks=(30,), **options)
    assert with_direct_reads(array) is array


@each_layout
@pytest.mark.parametrize("dtype", ["i2", "u1", "i4"])
def test_any_value_can_end_a_chunk(layout, dtype, tmp_path):
    values = (VALUES % 3 - 1).astype(dtype)
    assert_reads(stored(tmp_path, values, dtype, **layout), values)


@each_layout
def test_chunks_that_are_not_stored_hold_the_fill_value(layout, tmp_path):
    values = VALUES.copy()
    values[30:60] = values[180:360] = 7
    assert_reads(stored(tmp_path, values, fill_value=7, **layout), values)


def test_a_chunk_that_is_too_short_is_an_error(tmp_path):
    array = stored(tmp_path, chunks=(30,))
    (tmp_path / "X/data/c/1").write_bytes(numcodecs.Zstd().encode(np.ones(29, "f4")))
    with pytest.raises(ValueError, match="reshape"):
        with_direct_reads(array)[:100]


def test_a_changed_index_of_a_shard_is_an_error(tmp_path):
    array, path = stored(tmp_path, **LAYOUTS["shards"]), tmp_path / "X/data/c/0"
    whole = path.read_bytes()
    # The last two chunks change places, and both still decompress.
    path.write_bytes(whole[:-36] + whole[-20:-4] + whole[-36:-20] + whole[-4:])
    with pytest.raises(ValueError, match="checksum"):
        with_direct_reads(array)[:100]
