import csv
import gzip
import importlib.util
import io
import json
import re
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.sparse

import isosketch
from isosketch.errors import InvalidBatch, InvalidInput, LimitExceeded, MalformedBody, UnsupportedFormat
from isosketch.formats import FORMATS, reading
from isosketch.formats.files import open_batches, open_output, read_file
from isosketch.formats.options import ReadOptions
from isosketch.formats.text import decoding
from tests.support import needs
from tests.support.codecs import codec

X = np.random.default_rng(0).standard_normal((50, 6)).astype(np.float32)
IDS = [f"doc-{i}" for i in range(len(X))]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_ROWS", 16)


def save(path, vectors=X):
    """Write with other people's code, so that our readers are not only tested against our writers."""
    records = [{"id": name, "embedding": row} for name, row in zip(IDS, vectors.tolist(), strict=True)]
    match path.suffix:
        case ".npy":
            np.save(path, vectors)
        case ".npz":
            np.savez_compressed(path, id=IDS, x=vectors)
        case ".fvecs":
            np.column_stack([np.full(len(vectors), 6, "<i4").view("<f4"), vectors]).tofile(path)
        case ".raw":
            vectors.tofile(path)
        case ".parquet":
            table = needs.module("pyarrow").Table.from_pylist(records)
            importlib.import_module("pyarrow.parquet").write_table(table, path, row_group_size=16)
        case ".arrow" | ".arrows" | ".feather":
            pa = needs.module("pyarrow")
            table = pa.Table.from_pylist(records)
            with (pa.ipc.new_stream if path.suffix == ".arrows" else pa.ipc.new_file)(
                path, table.schema
            ) as file:
                file.write_table(table)
        case ".csv" | ".tsv":
            with path.open("w", newline="") as file:
                writer = csv.writer(file, delimiter="," if path.suffix == ".csv" else "\t")
                writer.writerows([["id", *"abcdef"], *([r["id"], *r["embedding"]] for r in records)])
        case ".pgvector":
            path.write_text("".join(f"{r['id']}\t{r['embedding']}\n" for r in records))
        case ".json":
            path.write_text(json.dumps(records))
        case ".jsonl":
            path.write_text("\n".join(map(json.dumps, records)))
    return path


def column(chunks, name):
    return [str(value) for chunk in chunks for value in chunk.columns[name]]


@pytest.mark.parametrize("file_format", FORMATS)
def test_every_file_type_streams_its_rows_and_ids(tmp_path, file_format):
    with open_batches(save(tmp_path / f"x.{file_format}"), 6 if file_format == "raw" else None) as source:
        assert source.input_dim == 6
        assert source.n_rows in (None, 50)
        chunks = list(source)
    assert np.concatenate([chunk.vectors for chunk in chunks]).tobytes() == X.tobytes()
    assert [chunk.first_row for chunk in chunks] == [0, 16, 32, 48]
    # Arrow IPC states no row count, and its last bytes are a footer.
    assert (0.9 if FORMATS[file_format].module == "arrow.ipc" else 1) <= chunks[-1].progress <= 1
    if file_format not in ("npy", "fvecs", "raw"):
        assert column(chunks, "id") == IDS


@pytest.mark.parametrize("file_format", FORMATS)
def test_an_error_names_the_file_and_the_row_in_the_whole_file(tmp_path, file_format):
    bad = X.copy()
    bad[37, 4] = np.nan
    with pytest.raises(InvalidBatch, match=rf"x\.{file_format}: row 37\b.*column 4") as caught:
        read_file(save(tmp_path / f"x.{file_format}", bad), 6)
    assert (caught.value.context["row"], caught.value.context["column"]) == (37, 4)


@pytest.mark.parametrize("file_format", sorted(set(FORMATS) - {"raw"}))
def test_a_wrong_width_is_rejected_on_opening(tmp_path, file_format):
    with pytest.raises(InvalidBatch, match="found 6 values, expected 9"):
        open_batches(save(tmp_path / f"x.{file_format}"), 9).__enter__()


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_file_that_is_cut_off_is_rejected(tmp_path, file_format):
    path = save(tmp_path / f"x.{file_format}")
    path.write_bytes(path.read_bytes()[:-45])
    with pytest.raises(InvalidInput, match=r"cut off|cells"):
        read_file(path, 6)


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_fortran_order_streams_too(tmp_path, name):
    assert np.array_equal(read_file(save(tmp_path / name, np.asfortranarray(X.astype(">f8")))), X)


def test_fvecs_rows_must_agree_on_their_width(tmp_path):
    data = np.fromfile(save(path := tmp_path / "x.fvecs"), "<i4")
    data[20 * 7] = 5
    data.tofile(path)
    with pytest.raises(InvalidBatch, match="row 20: found 5 values"):
        read_file(path)


def test_the_format_comes_from_the_extension_or_the_flag(tmp_path):
    path = save(tmp_path / "x.csv").rename(tmp_path / "x.dat")
    with pytest.raises(UnsupportedFormat, match="--input-format"):
        read_file(path)
    assert np.array_equal(read_file(path, file_format="csv"), X)
    assert np.array_equal(read_file(path.rename(tmp_path / "X.TXT")), X)


@pytest.mark.parametrize("name", ["x.csv", "x.jsonl"])
def test_gzipped_text_is_read_and_checked(tmp_path, name):
    packed = gzip.compress(save(tmp_path / name).read_bytes())
    (path := tmp_path / f"{name}.gz").write_bytes(packed)
    assert np.array_equal(read_file(path), X)
    path.write_bytes(packed[:-6])
    with pytest.raises(MalformedBody, match="gzip"):
        read_file(path)


def test_a_gzip_bomb_is_rejected(tmp_path):
    (path := tmp_path / "x.jsonl.gz").write_bytes(gzip.compress(b" " * 2**22) * 1000)
    with pytest.raises(LimitExceeded, match="unpack"):
        read_file(path)


def test_an_npz_bomb_is_rejected_before_it_is_unpacked(tmp_path):
    np.savez_compressed(path := tmp_path / "x.npz", x=np.zeros((2**15, 600), np.float32))
    with pytest.raises(LimitExceeded, match="unpack"):
        open_batches(path).__enter__()


def test_a_sparse_matrix_of_countless_empty_rows_is_rejected(tmp_path):
    scipy.sparse.save_npz(path := tmp_path / "x.npz", scipy.sparse.coo_array((10**12, 6)))
    with pytest.raises(LimitExceeded):
        read_file(path)


def test_compression_that_cannot_be_read_in_bounded_steps_is_rejected(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "x.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.write(save(tmp_path / "x.npy"), "x.npy")
    with pytest.raises(UnsupportedFormat, match="deflate"):
        read_file(path)


def test_a_damaged_byte_in_an_npz_is_noticed(tmp_path):
    buffer = io.BytesIO()
    np.savez(buffer, X)
    (path := tmp_path / "x.npz").write_bytes(buffer.getvalue().replace(X[40].tobytes(), X[41].tobytes()))
    with pytest.raises(MalformedBody, match="CRC"):
        read_file(path)


def test_two_arrays_in_an_npz_need_a_choice(tmp_path):
    np.savez(path := tmp_path / "x.npz", train=2 * X, test=X, names=np.array(IDS, object), ids=np.arange(50))
    with pytest.raises(MalformedBody, match=r"'train', 'test'.*--vector-column"):
        read_file(path)
    with open_batches(path, options=ReadOptions(vector_column="test")) as source:
        assert sorted(source.skipped) == ["names", "train"]
        chunk = next(iter(source))
    assert np.array_equal(chunk.vectors, X[:16])
    assert {name: values.tolist() for name, values in chunk.columns.items()} == {"ids": list(range(16))}


def test_the_ids_in_an_npz_do_not_stand_in_for_pickled_vectors(tmp_path):
    np.savez(path := tmp_path / "x.npz", rows=np.arange(50), x=X.astype(object))
    with pytest.raises(InvalidInput, match="pickled"):
        read_file(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_scipy_sparse_files_stay_sparse(tmp_path, kind, layout):
    matrix = scipy.sparse.random_array((20_000, 9_000), density=1e-5, dtype=np.float32, rng=0)
    scipy.sparse.save_npz(path := tmp_path / "x.npz", kind(matrix).asformat(layout))
    with open_batches(path) as source:
        assert (source.n_rows, source.input_dim, source.skipped) == (20_000, 9_000, [])
    assert (read_file(path) != matrix).nnz == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [1, 1, 2]}, "x.npz: row 0, column 1: index 1 is repeated"),
        ({"indices": [0, 1, 6]}, "row 1: found index 6"),
        ({"indptr": [0, 4, 3]}, "indptr"),
        ({"indptr": [0, 1, 2]}, "indptr"),
        ({"indptr": [0, 3]}, "3 integers"),
        ({"data": [1, 2, np.inf]}, "row 1, column 2"),
        ({"format": "dia"}, "tocsr"),
    ],
)
def test_a_broken_sparse_matrix_is_rejected(tmp_path, change, message):
    arrays = {"format": "csr", "shape": [2, 6], "indptr": [0, 2, 3], "indices": [0, 1, 2], "data": [1, 2, 3]}
    np.savez(path := tmp_path / "x.npz", **arrays | change)
    with pytest.raises(InvalidInput, match=message):
        read_file(path)


def test_parquet_without_pyarrow_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (path := tmp_path / "x.parquet").touch()
    with pytest.raises(UnsupportedFormat, match="pip install pyarrow"):
        read_file(path)


@pytest.mark.parametrize("file_format", [name for name, entry in FORMATS.items() if not entry.requires])
def test_memory_does_not_grow_with_the_file(tmp_path, file_format, monkeypatch):
    monkeypatch.setattr(decoding, "BUFFER_NBYTES", 2**14)

    def peak(n_chunks):
        path = tmp_path / f"x.{file_format}"
        with open_output(path, codec(256)) as output:
            for _ in range(n_chunks):
                output.write(np.full((16, 256), 0.123456789, np.float32), {"id": IDS[:16]})
        tracemalloc.start()
        try:
            with (
                open_batches(path, 256) as source,
                open_output(tmp_path / f"y.{file_format}", codec(256)) as output,
            ):
                for chunk in source:
                    output.write(chunk.vectors, chunk.columns)
            assert output.n_rows == 16 * n_chunks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    small = peak(10)
    assert peak(40) < small + 2**17


def test_the_public_reader_takes_the_command_s_options_and_names_a_wrong_one(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("year,a,b\n1999,1.5,2\n")
    assert isosketch.read_vectors(path, id_columns="year").tolist() == [[1.5, 2]]
    with pytest.raises(InvalidInput, match="option ids: "):
        isosketch.read_vectors(path, ids="year")


@pytest.mark.parametrize(
    ("name", "data", "place", "context"),
    [
        ("x.csv", b"a,b\n1.5,2\n1.5,x\n", "row 1 (line 3), column 1", {"row": 1, "line": 3, "column": 1}),
        ("x.csv", b"0,1\n1,2\n", "line 1", {"line": 1}),
        ("x.csv", b'1.5,2\n"1.5,2\n', "line 2", {"line": 2}),
        ("x.json", b"[[1, 2],\n[3, 4]]x", "line 2", {"line": 2}),
        ("x.json", b'{"vectors": [[1, 2]],\n"certificate": {"a": 1, "a": 2}}', "line 2", {"line": 2}),
        ("x.jsonl", b'[1, 2]\n{"vector": [1, 2], "a": 1, "a": 2}', "row 1 (line 2)", {"row": 1, "line": 2}),
        ("x.raw", bytes(12), "row 1", {"row": 1}),
    ],
)
def test_an_error_has_its_place_as_data_and_names_it_once(tmp_path, name, data, place, context):
    (path := tmp_path / name).write_bytes(data)
    with pytest.raises(InvalidInput) as caught:
        read_file(path, 2)
    error = caught.value
    assert error.context == {"file": str(path), **context}
    assert error.detail == f"{path}: {place}: {error.problem}"
    assert not re.search(r"\b(row|line) [0-9]", error.problem)


def test_the_table_of_formats_loads_no_numpy_and_only_parquet_loads_pyarrow():
    code = (
        "import sys, isosketch.formats; assert 'numpy' not in sys.modules; "
        "import isosketch.formats.files, isosketch.formats.bodies, isosketch.formats.npz; "
        "assert 'pyarrow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
