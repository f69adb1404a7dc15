"""Compressed Arrow IPC is refused before it is unpacked if it would grow too much."""

import io

import numpy as np
import pytest

from isosketch.errors import IsosketchError, LimitExceeded, MalformedBody
from isosketch.formats.files import read_file
from isosketch.formats.text import decoding
from tests.support import needs

ROWS = np.random.default_rng(0).standard_normal((40, 8)).astype(np.float32)
FREE_NBYTES = 1 << 16

pytestmark = pytest.mark.parametrize("suffix", ["arrow", "arrows"])


@pytest.fixture(autouse=True)
def pa(monkeypatch):
    monkeypatch.setattr(decoding, "FREE_NBYTES", FREE_NBYTES)
    return needs.module("pyarrow")


def written(pa, suffix, rows, columns=None, batches=1, **options):
    vectors = pa.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])
    table, file = pa.table({"embedding": vectors} | (columns or {})), io.BytesIO()
    new = pa.ipc.new_stream if suffix == "arrows" else pa.ipc.new_file
    with new(
        file, table.schema, options=pa.ipc.IpcWriteOptions(**{"compression": "zstd"} | options)
    ) as writer:
        writer.write_table(table, max_chunksize=len(rows) // batches)
    return file.getvalue()


def read(folder, suffix, data):
    (path := folder / f"x.{suffix}").write_bytes(data)
    return read_file(path)


@pytest.mark.parametrize("options", [{}, {"compression": "lz4"}, {"use_legacy_format": True}])
def test_ordinary_compressed_rows_are_read(pa, tmp_path, suffix, options):
    rows = np.random.default_rng(0).standard_normal((4000, 8)).astype(np.float32)
    labels = {"label": pa.array(["a", "b"] * 2000).dictionary_encode()}
    assert np.array_equal(read(tmp_path, suffix, written(pa, suffix, rows, labels, 4, **options)), rows)


def test_small_data_may_unpack_by_any_factor(pa, tmp_path, suffix):
    rows = np.zeros((FREE_NBYTES // 32, 8), np.float32)
    assert np.array_equal(read(tmp_path, suffix, written(pa, suffix, rows)), rows)


@pytest.mark.parametrize("case", ["batch", "many batches", "dictionary", "old framing", "old metadata"])
def test_data_that_unpacks_too_far_is_refused(pa, tmp_path, suffix, case):
    rows, options = np.zeros((1 << 15, 8), np.float32), {}
    match case:
        case "many batches":
            options = {"batches": 16}
        case "dictionary":
            rows, options = ROWS[:1], {"columns": {"label": pa.array(["a" * 2**20]).dictionary_encode()}}
        case "old framing":
            options = {"use_legacy_format": True}
        case "old metadata":
            options = {"metadata_version": pa.ipc.MetadataVersion.V4}
    with pytest.raises(LimitExceeded, match="over the limit of 200 times"):
        read(tmp_path, suffix, written(pa, suffix, rows, **options))


def test_the_stated_size_is_refused_before_it_is_allocated(pa, tmp_path, suffix):
    data, zstd_magic = written(pa, suffix, ROWS), b"\x28\xb5\x2f\xfd"
    stated = ROWS.nbytes.to_bytes(8, "little") + zstd_magic
    assert data.count(stated) == 1
    with pytest.raises(LimitExceeded, match=f"unpack to {2**60}"):
        read(tmp_path, suffix, data.replace(stated, (2**60).to_bytes(8, "little") + zstd_magic))


def test_a_cut_off_file_is_malformed(pa, tmp_path, suffix):
    data = written(pa, suffix, ROWS)
    for length in (7, 30, len(data) - 100):
        with pytest.raises(MalformedBody):
            read(tmp_path, suffix, data[:length])


def test_any_damaged_byte_of_the_metadata_gives_rows_or_a_clear_error(pa, tmp_path, suffix):
    data, refused = written(pa, suffix, ROWS[:2], {"label": ["a", "b"]}, compression=None), 0
    for place in range(len(data)):
        for byte in (b"\x00", b"\x7f"):
            try:
                read(tmp_path, suffix, data[:place] + byte + data[place + 1 :])
            except IsosketchError:
                refused += 1
    assert refused > 100


def test_a_column_name_may_hold_a_nul(pa, tmp_path, suffix):
    assert np.array_equal(read(tmp_path, suffix, written(pa, suffix, ROWS[:1], {"a\0b": ["text"]})), ROWS[:1])
