"""The other columns read back from the output as they did from the input, in the library that wrote them."""

import csv
import datetime
import json

import numpy as np
import pytest

from isosketch import Projector
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.formats.files import open_batches, open_output, open_sketches, shared_schema
from isosketch.formats.options import WriteOptions
from tests.support import needs
from tests.support.codecs import codec
from tests.support.postgres import running_postgres

pa = needs.module("pyarrow")
pq = needs.module("pyarrow.parquet")

ROWS = [[0.5, 0.0, 3.5], [0.25, 2.5, 0.0], [1.5, 0.75, 6.25]]
FAR = [datetime.datetime(9999, 12, 31, 1, 2, 3, 4), datetime.datetime(1, 1, 1), None]


def copy(source_path, name, schema=None, on_missing=None, **options):
    """Write the vectors as their own sketches. Returns the output's path and all the notes."""
    path, options = source_path.with_name(name), WriteOptions(keep_missing=on_missing == "keep", **options)
    with (
        open_batches(source_path, 3, on_missing=on_missing) as source,
        open_output(path, codec(3), schema=schema or source.schema, options=options) as output,
    ):
        for chunk in source:
            output.write(chunk.vectors, chunk.columns, chunk.missing)
    return path, " ".join(source.notes + output.notes)


@pytest.mark.filterwarnings("ignore:The .fastparquet. engine is deprecated")
@pytest.mark.parametrize("engine", ["pyarrow", "fastparquet"])
@pytest.mark.parametrize("index", ["none", "named", "range", "offset", "two levels"])
def test_pandas(tmp_path, engine, index):
    pd = needs.module("pandas")
    needs.module(engine)
    frame = pd.DataFrame(
        {
            "id": pd.array([2**53 + 1, None, 3], "Int64"),
            "hash": np.array([2**64 - 1, 1, 2], np.uint64),
            "kind": pd.Categorical(["b", "a", "b"], ["c", "b", "a"], ordered=True),
            "at": pd.to_datetime([1, 2, 3], utc=True).tz_convert("Asia/Tokyo"),
            "ok": pd.array([True, None, False], "boolean"),
            "doc": ["x", "y", "z"],
            "emb": ROWS,
        }
    )
    ranges = {"range": pd.RangeIndex(3, name="n"), "offset": pd.RangeIndex(10, 13)}
    if index != "none":
        frame = frame.set_index(
            ranges[index] if index in ranges else ["doc", "hash"][: 1 + (index != "named")]
        )
    frame.to_parquet(source := tmp_path / "x.parquet", engine=engine)
    found = pd.read_parquet(copy(source, "y.parquet")[0], engine=engine).drop(columns="sketch")
    expected = pd.read_parquet(source, engine=engine).drop(columns="emb")
    if (engine, index) == ("fastparquet", "offset"):
        expected.index.name = "index"  # fastparquet names every index that is stored as a column.
    pd.testing.assert_frame_equal(found, expected)


def test_pandas_with_numbers_for_names(tmp_path):
    pd = needs.module("pandas")
    pd.DataFrame(ROWS, index=list("abc")).to_parquet(source := tmp_path / "x.parquet")
    assert pd.read_parquet(copy(source, "y.parquet")[0])["sketch"].map(list).to_dict() == dict(
        zip("abc", ROWS, strict=True)
    )


@pytest.mark.parametrize("kind", ["parquet", "ipc", "ipc_stream"])
@pytest.mark.parametrize("on_missing", ["skip", "keep"])
def test_polars(tmp_path, kind, on_missing):
    pl = needs.module("polars")
    frame = pl.DataFrame(
        [
            pl.Series("id", [2**64 - 1, None, 3], pl.UInt64),
            pl.Series("text", ["a text that is too long for a view", None, ""]),
            pl.Series("level", ["low", "high", None], pl.Enum(["low", "mid", "high"])),
            pl.Series("kind", ["b", "a", "b"], pl.Categorical),
            pl.Series("tags", [["a"], [], None]),
            pl.Series("meta", [{"n": 1, "s": "x"}, None, {"n": None, "s": "y"}]),
            pl.Series("at", FAR),
            pl.Series("emb", [ROWS[0], None, ROWS[2]], pl.List(pl.Float32)),
        ]
    )
    suffix = "parquet" if kind == "parquet" else "arrow"
    getattr(frame, f"write_{kind}")(source := tmp_path / f"x.{suffix}")
    found = getattr(pl, f"read_{kind}")(copy(source, f"y.{suffix}", on_missing=on_missing)[0])
    expected = frame if on_missing == "keep" else frame.drop_nulls("emb")
    assert found.schema == {**expected.drop("emb").schema, "sketch": found["sketch"].dtype}
    assert found.rows() == expected.rows()


def test_duckdb(tmp_path):
    database, source = needs.module("duckdb").connect(), tmp_path / "x.parquet"
    database.sql(
        """select '1d2eb26d-a92d-9183-ee10-2448113ec466'::uuid id, '{"a": 1}'::json doc,
        18446744073709551615::ubigint n, 1.25::decimal(9, 2) price, map {'k': 1} m, {'a': [uuid()]} s,
        time '01:02:03' t, timestamptz '9999-12-31' ts, date '0001-01-01' d, interval 1 day span,
        [0.5, 0, 3.5]::float[3] emb"""
    ).to_parquet(str(source))
    path, notes = copy(source, "y.parquet")
    for query in "select column_type from (describe {})", "select columns(*)::varchar from ({})":
        expected, found = (
            database.sql(query.format(f"select * exclude (span, {name}) from '{file}'")).fetchall()
            for name, file in (("emb", source), ("sketch", path))
        )
        assert found == expected
    assert notes.count("The column") == 1
    assert "'span'" in notes
    assert (
        copy(source, "y.csv")[0]
        .read_text()
        .splitlines()[1]
        .startswith("1d2eb26d-a92d-9183-ee10-2448113ec466,")
    )


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_hugging_face_datasets(tmp_path, suffix):
    datasets = needs.module("datasets")
    label, vector = datasets.ClassLabel(names=["neg", "pos"]), datasets.List(datasets.Value("float32"))
    data = datasets.Dataset.from_dict(
        {"label": [1, 0, 1], "doc": [{"mood": 0, "embedding": row} for row in ROWS]},
        datasets.Features({"label": label, "doc": {"mood": label, "embedding": vector}}),
    )
    if suffix == "arrow":
        data.save_to_disk(tmp_path / "x")
        found = datasets.Dataset.from_file(str(copy(next(tmp_path.glob("x/*.arrow")), "y.arrow")[0]))
    else:
        data.to_parquet(tmp_path / "x.parquet")
        found = datasets.Dataset(pq.read_table(copy(tmp_path / "x.parquet", "y.parquet")[0]))
    assert (found.features["label"], found.features["doc"]) == (label, {"mood": label})
    assert found[0] == {"label": 1, "doc": {"mood": 0}, "sketch": ROWS[0]}


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_views_and_the_metadata_of_a_schema_and_its_fields(tmp_path, suffix):
    others = pa.table({"tags": pa.array([["a"], None, []], pa.list_view(pa.string())), "n": [1, 2, 3]})
    others = others.cast(others.schema.set(1, pa.field("n", pa.int64(), False, {"unit": "kg"})))
    table = others.append_column("v", pa.array(ROWS, pa.large_list_view(pa.float32())))
    table = table.replace_schema_metadata({"model": "m"})
    write, read = pq.write_table, pq.read_table
    if suffix == "arrow":
        write, read = write_ipc, lambda path: pa.ipc.open_file(path).read_all()
    write(table, source := tmp_path / f"x.{suffix}")
    found = read(copy(source, f"y.{suffix}")[0])
    assert found.drop(["sketch"]).equals(read(source).drop(["v"]))
    assert (found.schema.metadata[b"model"], found.field("n").metadata[b"unit"]) == (b"m", b"kg")


def write_ipc(table, path):
    with pa.ipc.new_file(path, table.schema) as file:
        file.write_table(table)


def test_dictionaries_that_differ_between_row_groups_fit_one_arrow_file(tmp_path):
    tables = [pa.table({"kind": pa.array([kind]).dictionary_encode(), "v": ROWS[:1]}) for kind in "bab"]
    with pq.ParquetWriter(source := tmp_path / "x.parquet", tables[0].schema) as file:
        for table in tables:
            file.write_table(table)
    assert pa.ipc.open_file(copy(source, "y.feather")[0]).read_all()["kind"].to_pylist() == list("bab")


@pytest.mark.parametrize(
    "times", [pa.array(FAR), pa.array([[time] for time in FAR]), pa.array([1, 2, None], pa.timestamp("ns"))]
)
def test_int96_timestamps_keep_their_values(tmp_path, times):
    source = tmp_path / "x.parquet"
    pq.write_table(
        pa.table({"at": times, "v": ROWS}), source, use_deprecated_int96_timestamps=True, store_schema=False
    )
    path, notes = copy(source, "y.parquet")
    assert pq.read_table(path)["at"].to_pylist() == times.to_pylist()
    assert "'at' holds INT96 timestamps, which are kept" in notes


def test_numpy_archives(tmp_path):
    arrays = {
        "ids": np.array([2**63, 1, 2], np.uint64),
        "small": np.array([1, 2, 3], np.int8),
        "score": np.array([0.1, np.nan, 3], np.float32),
        "day": np.array(["2020-01-01", "NaT", "9999-12-31"], "datetime64[D]"),
        "code": np.array([b"a", b"\xff", b""]),
    }
    np.savez(source := tmp_path / "x.npz", x=ROWS, **arrays)
    path, notes = copy(source, "y.npz")
    with np.load(path) as found:
        assert {name: (found[name].dtype, found[name].tobytes()) for name in arrays} == {
            name: (array.dtype, array.tobytes()) for name, array in arrays.items()
        }
    assert not notes
    np.savez(source, x=ROWS, **{name: array for name, array in arrays.items() if name != "code"})
    assert list(map(str, pq.read_schema(copy(source, "y.parquet")[0]).types[:4])) == [
        "uint64",
        "int8",
        "float",
        "date32[day]",
    ]


def test_spark_s_backslashes_are_read_wherever_they_first_appear(tmp_path):
    cells = {'"say \\"hi\\", now"': 'say "hi", now', '"5\\""': '5"', '"a\n\\"b\\" c\\\\"': 'a\n"b" c\\'}
    for n_plain in (0, 300):
        for cell, text in cells.items():
            lines = [
                "id,text,v",
                *['1,C:\\a,"[1,2,3]"'] * n_plain,
                f'2,{cell},"[1,2,3]"',
                '3,D:\\b,"[1,2,3]"',
            ]
            (source := tmp_path / "x.csv").write_text("\n".join(lines))
            assert pq.read_table(copy(source, "y.parquet")[0])["text"].to_pylist()[-2:] == [text, "D:\\b"]


def test_a_backslash_in_standard_csv_is_plain_text(tmp_path):
    texts = ["C:\\a, b\\", json.dumps({"a": 'x"y'}), 'one\n\\"two', "\\\\, "]
    with (source := tmp_path / "x.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["text", "v"], *([text, ROWS[0]] for text in texts)])
    assert pq.read_table(copy(source, "y.parquet")[0])["text"].to_pylist() == texts


def test_formulas_are_escaped_with_a_note_and_harmless_ids_are_not(tmp_path):
    formulas = ["=SUM(1,2)", "+A1*2", "-2+3", "@SUM(A1)", " =1", "\t=1", "-cmd|' /C calc'!A0"]
    harmless = ["-abc", "-5", "-1.5e+3", "+4", "@name", "-a-B_c", "a=b", "'x"]
    pq.write_table(
        pa.table({"=name": formulas + harmless, "v": [ROWS[0]] * 15}), source := tmp_path / "x.parquet"
    )

    def cells(path, notes):
        with path.open(newline="") as file:
            return [
                row[0] for row in csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
            ], notes

    for name in "y.csv", "y.tsv":
        found, notes = cells(*copy(source, name))
        assert found == [f"'{text}" for text in ["=name", *formulas]] + harmless
        assert "--no-escape-formulas" in notes
        assert cells(*copy(source, name, escape_formulas=False)) == (["=name", *formulas, *harmless], "")


@pytest.mark.parametrize(
    ("name", "taken"), [("y.parquet", "id"), ("y.jsonl", "id"), ("y.csv", "x"), ("y.npy", "v")]
)
def test_the_output_column_never_replaces_another(tmp_path, name, taken):
    (source := tmp_path / "x.jsonl").write_text(json.dumps({"id": 1, "x_0": 2, "v": ROWS[0]}))
    with pytest.raises(InvalidOption, match="--output-column"):
        copy(source, name, column=taken)
    assert pq.read_schema(copy(source, "z.parquet", column="v")[0]).names == ["id", "x_0", "v"]


def copy_shards(paths, suffix):
    def sources():
        for path in paths:
            with open_batches(path, 3) as source:
                yield source

    schema = shared_schema(sources())
    return [copy(path, f"out-{path.stem}.{suffix}", schema)[0] for path in paths]


def test_shards_of_json_share_one_schema(tmp_path):
    records = [{}, {"n": 1, "tags": [], "v": ROWS[0]}, {"n": 0.5, "tags": ["a"], "late": True, "v": ROWS[1]}]
    paths = [tmp_path / f"{i}.jsonl" for i in range(3)]
    for path, record in zip(paths, records, strict=True):
        path.write_text(json.dumps(record) if record else "")
    tables = list(map(pq.read_table, copy_shards(paths, "parquet")))
    assert pa.concat_tables(tables).drop(["sketch"]).to_pydict() == {
        "n": [1, 0.5],
        "tags": [[], ["a"]],
        "late": [None, True],
    }
    assert {path.read_text().splitlines()[0] for path in copy_shards(paths, "csv")} == {
        "n,tags,late,sketch_0,sketch_1,sketch_2"
    }


def test_slices_of_a_frame_share_one_schema_and_keep_their_index(tmp_path):
    pd = needs.module("pandas")
    frame, paths = (
        pd.DataFrame({"id": list("abc"), "emb": ROWS}),
        [tmp_path / f"{i}.parquet" for i in range(3)],
    )
    for path, part in zip(paths, (frame[:0], frame[:1], frame[1:]), strict=True):
        part.to_parquet(path)
    outputs = copy_shards(paths, "parquet")
    assert all(
        pq.read_schema(path).equals(pq.read_schema(outputs[0]), check_metadata=True) for path in outputs
    )
    pd.testing.assert_frame_equal(pd.read_parquet(outputs)[["id"]], frame[["id"]], check_index_type=False)


def test_shards_whose_types_clash_are_refused_and_the_advice_works(tmp_path):
    paths = [tmp_path / f"{i}.parquet" for i in range(2)]
    for path, value in zip(paths, (1, "a"), strict=True):
        pq.write_table(pa.table({"id": [value], "v": ROWS[:1]}), path)
    with pytest.raises(InvalidBatch, match=r"'id' has the types int64 and string.*write \.jsonl"):
        copy_shards(paths, "parquet")
    assert [json.loads(path.read_text())["id"] for path in copy_shards(paths, "jsonl")] == [1, "a"]


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as url, needs.module("psycopg").connect(url, autocommit=True) as connection:
        connection.execute("create extension vector")
        yield connection


def load(postgres, columns, path):
    postgres.execute(f"drop table if exists loaded; create table loaded ({columns})")
    with postgres.cursor().copy("copy loaded from stdin") as into:
        into.write(path.read_bytes())
    return postgres.execute("select * from loaded").fetchall()


def dump(postgres, query, path, options=""):
    with postgres.cursor().copy(f"copy ({query}) to stdout {options}") as rows:
        path.write_bytes(b"".join(rows))
    return path


@pytest.mark.parametrize(("name", "options"), [("x.copy", ""), ("x.csv", "(format csv, header)")])
def test_postgresql_loads_what_it_dumped(postgres, tmp_path, name, options):
    query = r"""select * from (values (1, null::int, '', '{a,"b c"}'::text[], '[1,2,3]'::vector, null::text),
        (2, 1, null, null, '[4,5,6]', null), (3, 1, E'a\t"b"\n\\N', '{}', null, null))
        t (id, parent_id, note, tags, v, last)"""
    path, _ = copy(dump(postgres, query, tmp_path / name, options), "y.pgvector", on_missing="keep")
    found = load(postgres, "id int, parent_id int, note text, tags text[], last text, v vector(3)", path)
    assert found == [(*row[:4], row[5], row[4]) for row in postgres.execute(query)]


def test_postgresql_loads_typed_columns(postgres, tmp_path):
    row = {
        "tags": ["red", 'big, "old"\\', "NULL", "", None],
        "grid": [[1, 2], [3, None]],
        "doc": {"a": ["\t"]},
        "parts": [{"n": 1}],
        "blob": b"\0\xff",
        "at": FAR[0],
        "span": datetime.timedelta(days=-1, microseconds=5),
        "ok": True,
    }
    pq.write_table(pa.Table.from_pylist([row | {"embedding": ROWS[0]}]), source := tmp_path / "x.parquet")
    columns = (
        "tags text[], grid int[], doc jsonb, parts jsonb, blob bytea, at timestamp, span interval, ok bool"
    )
    found = load(postgres, f"{columns}, v vector(3)", copy(source, "y.pgvector")[0])
    assert found == [(*row.values(), "[0.5,0,3.5]")]


@pytest.mark.parametrize(("output_type", "column"), [("trellis", "bytea"), ("bits", "bit(20)")])
def test_packed_sketches_go_through_postgresql_unchanged(postgres, tmp_path, output_type, column):
    projector = Projector({"input_dim": 20, "output_dim": 20, "seed": 1, "output_type": output_type})
    sketches = projector.project(np.random.default_rng(0).standard_normal((5, 20)))
    with open_output(path := tmp_path / "y.pgvector", projector.spec.codec) as output:
        output.write(sketches, {"id": list(range(5))})
    load(postgres, f"id int, sketch {column}", path)
    with open_sketches(dump(postgres, "table loaded", tmp_path / "z.copy"), projector.spec.codec) as source:
        assert np.array_equal(next(iter(source)).vectors, sketches)
