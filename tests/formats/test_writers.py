import csv
import json
import os
import stat

import numpy as np
import pytest

from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody, UnsupportedFormat
from isosketch.formats import FORMATS
from isosketch.formats.atomic import atomic_file
from isosketch.formats.files import open_batches, open_output, read_file
from isosketch.formats.options import ReadOptions
from isosketch.sketch.outputs.bits import Bits
from tests.support import needs
from tests.support.codecs import codec

VALUES = np.random.default_rng(0).standard_normal((4, 10)).astype(np.float32)
VALUES[0, 0] = np.uint32(0x15AE43FD).view(np.float32)
SKETCHES = {
    "float32": VALUES,
    "float16": VALUES.astype(np.float16),
    "int8": (VALUES * 40).astype(np.int8),
    "bits": np.packbits(VALUES > 0, axis=1),
}
TEXTS = ["plain", 'a "b",\tc\\', "line\r\nbreak ", "é☃"]


def write(path, output_type="float32", columns=None):
    if path.suffix in (".parquet", ".arrow", ".arrows", ".feather"):
        needs.module("pyarrow")
    with open_output(path, codec(10, output_type)) as output:
        for part in (slice(0, 3), slice(3, 4)):
            output.write(SKETCHES[output_type][part], {k: v[part] for k, v in (columns or {}).items()})
    return output


def load(path, dtype):
    """The sketches and the column "text", read with other people's code."""
    match path.suffix:
        case ".npy":
            return np.load(path), None
        case ".raw":
            return np.fromfile(path, dtype).reshape(4, -1), None
        case ".npz":
            with np.load(path) as arrays:
                return arrays["sketch"], arrays["text"].tolist()
        case ".parquet" | ".arrow" | ".arrows" | ".feather":
            ipc = needs.module("pyarrow").ipc
            read = {
                ".parquet": needs.module("pyarrow.parquet").read_table,
                ".arrows": lambda p: ipc.open_stream(p).read_all(),
            }
            table = read.get(path.suffix, lambda p: ipc.open_file(p).read_all())(path)
            return np.stack(table["sketch"].to_numpy()), table["text"].to_pylist()
        case ".csv" | ".tsv":
            with path.open(newline="", encoding="utf-8") as file:
                _, *rows = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
            return np.array([row[1:] for row in rows], float).astype(dtype), [row[0] for row in rows]
    text = path.read_text("utf-8")
    records = (
        json.loads(text)["vectors"] if path.suffix == ".json" else list(map(json.loads, text.splitlines()))
    )
    return np.array([r["sketch"] for r in records]).astype(dtype), [r["text"] for r in records]


@pytest.mark.parametrize("output_type", SKETCHES)
@pytest.mark.parametrize("file_format", sorted(set(FORMATS) - {"fvecs", "pgvector"}))
def test_every_output_type_and_its_columns_survive_every_format(tmp_path, file_format, output_type):
    expected = SKETCHES[output_type]
    output = write(path := tmp_path / f"y.{file_format}", output_type, {"text": TEXTS})
    sketches, texts = load(path, expected.dtype)
    assert (sketches.dtype, sketches.shape) == (expected.dtype, expected.shape)
    assert sketches.tobytes() == expected.tobytes()
    assert (texts, output.dropped) in [(TEXTS, []), (None, ["text"])]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("output_type", SKETCHES)
@pytest.mark.parametrize("file_format", ["fvecs", "pgvector"])
def test_formats_of_dimensions_spell_bits_out(tmp_path, file_format, output_type):
    write(path := tmp_path / f"y.{file_format}", output_type)
    if file_format == "fvecs":
        assert np.fromfile(path, "<i4")[::11].tolist() == [10] * 4
        found = np.fromfile(path, "<f4").reshape(4, 11)[:, 1:]
    else:
        parse = list if output_type == "bits" else json.loads
        found = np.array([parse(line) for line in path.read_text().splitlines()], float).astype(np.float32)
    assert np.array_equal(found, VALUES > 0 if output_type == "bits" else SKETCHES[output_type])


def test_pgvector_text_escapes_as_copy_requires(tmp_path):
    write(path := tmp_path / "y.copy", columns={"id": [1, None, True, {"a": "\\N"}], "text": TEXTS})
    assert [line.split("\t")[:2] for line in path.read_text("utf-8").splitlines()] == [
        ["1", "plain"],
        ["\\N", 'a "b",\\tc\\\\'],
        ["true", "line\\r\\nbreak "],
        ['{"a":"\\\\\\\\N"}', "é☃"],
    ]


@pytest.mark.parametrize("columns", [None, {"id": [3, 1, 2, 9], "text": TEXTS}])
@pytest.mark.parametrize("file_format", FORMATS)
def test_what_is_written_can_be_read_again(tmp_path, file_format, columns):
    write(path := tmp_path / f"y.{file_format}", columns=columns)
    assert read_file(path, 10).tobytes() == VALUES.tobytes()


@pytest.mark.parametrize("file_format", FORMATS)
def test_no_rows_make_a_valid_empty_file(tmp_path, file_format):
    if FORMATS[file_format].requires:
        needs.module("pyarrow")
    with open_output(path := tmp_path / f"y.{file_format}", codec(10)):
        pass
    assert read_file(path, 10).shape == (0, 10)


def test_npz_columns_get_a_type_that_loses_nothing(tmp_path):
    columns = {"n": [1, 2, 3, 4], "x": [1, 2, 3, 0.5], "big": [2**60 + 1, 2, 3, 0.5], "../p": [1, None, 3, 4]}
    write(path := tmp_path / "y.npz", columns=columns | {"sketch": TEXTS})
    with np.load(path) as arrays:
        assert {name: arrays[name].tolist() for name in arrays} == {
            "new_sketch": VALUES.tolist(),
            "n": [1, 2, 3, 4],
            "x": [1.0, 2.0, 3.0, 0.5],
            "big": [str(2**60 + 1), "2", "3", "0.5"],
            ".._p": ["1", "", "3", "4"],
            "sketch": TEXTS,
        }


def test_a_column_that_changes_type_gets_a_type_that_holds_all_its_values(tmp_path):
    columns = {
        "n": [1, 2, 3, 0.5],
        "late": [None, None, None, 7],
        "tags": [[], [], [], ["a"]],
        "any": [1, 2, 3, "x"],
    }
    output = write(path := tmp_path / "y.parquet", columns=columns)
    table = needs.module("pyarrow.parquet").read_table(path).drop(["sketch"])
    assert table.to_pydict() == columns | {"any": ["1", "2", "3", "x"]}
    assert list(map(str, table.schema.types[:2])) == ["double", "int64"]
    assert ["'any'" in note for note in output.notes] == [True]


def test_a_field_that_appears_late_is_not_lost(tmp_path):
    def write_both(path):
        with open_output(path, codec(10)) as output:
            output.write(VALUES[:1], {"id": [1]})
            output.write(VALUES[:1], {"id": [2], "late": ["x"]})
        return path.read_text()

    assert '"late":"x"' in write_both(tmp_path / "y.jsonl")
    with pytest.raises(InvalidBatch, match="'late' first appears"):
        write_both(tmp_path / "y.csv")


def test_text_in_a_legacy_code_page_is_not_guessed_when_it_has_to_be_kept(tmp_path):
    def copy(name, **options):
        with (
            open_batches(tmp_path / "x.csv", 2, ReadOptions(**options)) as source,
            open_output(tmp_path / name, codec(2)) as output,
        ):
            for chunk in source:
                output.write(chunk.vectors, chunk.columns)
        return tmp_path / name

    (tmp_path / "x.csv").write_bytes("name,a,b\ntea,1,2\ncafé,3,4\n".encode("cp1252"))
    assert np.load(copy("y.npy")).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(MalformedBody, match=r"row 1.*'name'.*0xe9.*--charset"):
        copy("y.csv")
    assert "café,3.0,4.0" in copy("y.csv", charset="cp1252").read_text("utf-8")


@pytest.mark.parametrize("file_format", FORMATS)
def test_an_interrupted_run_leaves_the_old_output_and_nothing_else(tmp_path, file_format):
    write(path := tmp_path / f"y.{file_format}", "int8")
    before = path.read_bytes()

    def interrupted():
        with open_output(path, codec(10)) as output:
            output.write(VALUES, {"text": TEXTS})
            assert path.read_bytes() == before
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["x.npy", "sub/../x.npy", "soft.npy", "hard.npy", "folder/x.npy"])
def test_the_input_is_never_overwritten_by_any_of_its_names(tmp_path, name):
    (source := tmp_path / "x.npy").write_bytes(b"precious")
    (tmp_path / "sub").mkdir()
    (tmp_path / "soft.npy").symlink_to(source)
    (tmp_path / "hard.npy").hardlink_to(source)
    (tmp_path / "folder").symlink_to(tmp_path)
    for output, given in [(tmp_path / name, source), (source, tmp_path / name)]:
        with pytest.raises(InvalidOption, match="same file"):
            open_output(output, codec(10), inputs=[given]).__enter__()
    assert source.read_bytes() == b"precious"


def test_an_output_keeps_its_link_and_its_permissions(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    with atomic_file(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), real.read_bytes(), stat.S_IMODE(real.stat().st_mode)) == (True, b"new", 0o600)


@pytest.mark.parametrize("name", ["pipe.npy", "missing/y.npy", "."])
def test_only_a_file_is_ever_replaced(tmp_path, name):
    os.mkfifo(tmp_path / "pipe.npy")
    with pytest.raises(InvalidOption, match="cannot write"):
        write(tmp_path / name)


def test_an_unknown_extension_names_the_flag(tmp_path):
    with pytest.raises(UnsupportedFormat, match="--output-format"):
        write(tmp_path / "y.csv.gz")


class PackedBytes(Bits):
    """Packed rows whose bits are not signs."""

    signs_only = False


def test_packed_rows_that_are_not_signs_are_written_as_bytes(tmp_path):
    packed = PackedBytes(codec(16, "bits").spec)
    for name in ("y.fvecs", "y.pgvector"):
        with open_output(tmp_path / name, packed) as output:
            output.write(np.array([[1, 254]], np.uint8))
    assert read_file(tmp_path / "y.fvecs").tolist() == [[1, 254]]
    assert (tmp_path / "y.pgvector").read_text() == r"\\x01fe" + "\n"


@pytest.mark.parametrize("extension", [name for entry in FORMATS.values() for name in entry.extensions])
def test_a_format_is_written_and_read_under_its_other_extensions(tmp_path, extension):
    if extension == "pq":
        needs.module("pyarrow")
    write(path := tmp_path / f"y.{extension}")
    assert np.array_equal(read_file(path, 10), VALUES)


def test_json_output_names_its_projection(tmp_path):
    write(path := tmp_path / "y.json")
    assert json.loads(path.read_text())["projection_id"] == codec(10).spec.id
