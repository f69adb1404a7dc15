import io

import numpy as np
import pytest
import scipy.sparse

from isosketch.errors import InvalidInput
from isosketch.formats.bodies import read_batch
from isosketch.formats.options import ReadOptions
from isosketch.formats.reading import ReadState, assemble
from isosketch.formats.text.delimited import read_table
from isosketch.wire import CSV
from tests.support import needs

X = np.array([[0.5, -1.25, 3.5], [0.25, 2.5, -0.125], [1.5, 0.75, 6.25]], np.float32)
ROWS = ["0.5,-1.25,3.5", "0.25,2.5,-0.125", "1.5,0.75,6.25"]


def table(head="", row="{v}", comma=",", point=".", end="\n"):
    values = [",".join(cell.replace(".", "\0") for cell in line.split(",")) for line in ROWS]
    values = [line.replace(",", comma).replace("\0", point) for line in values]
    return head + "".join(row.format(v=line, i=i) + end for i, line in enumerate(values))


def read(text, input_dim=3, **options):
    body = text.encode() if isinstance(text, str) else text
    batch = read_batch(body, CSV, input_dim, ReadOptions(**options))
    return batch.toarray() if scipy.sparse.issparse(batch) else batch


def carried(text, input_dim=3, **options):
    reading = ReadState(input_dim, ReadOptions(**options))
    (chunk,) = assemble(read_table(iter([text.encode()]), reading), reading)
    return chunk.columns


SAVED_AS = {
    "plain": table(),
    "header": table("a,b,c\n"),
    "no final line end": table().rstrip(),
    "crlf": table("a,b,c\r\n", end="\r\n"),
    "cr": table("a,b,c\r", end="\r"),
    "blank lines": table("\n \n", end="\n\n,,\n"),
    "tabs": table("a\tb\tc\n", comma="\t"),
    "pipes": table(comma="|"),
    "aligned with spaces": table("  a   b   c\n", "  {v}", comma="   "),
    "padded": table("a , b , c\n", " {v} ", comma=" ,\xa0"),
    "semicolons": table("a;b;c\n", comma=";"),
    "decimal commas": table(comma=";", point=","),
    "decimal commas and tabs": table("a\tb\tc\n", comma="\t", point=","),
    "quoted decimal commas": table("", '"{v}"', comma='","', point=","),
    "quoted and padded": table("", '"{v}" ', comma='" , "'),
    "excel's sep line": table("sep=;\na;b;c\n", comma=";", point=","),
    "trailing delimiter": table("a,b,c,\n", "{v},"),
    "trailing delimiter below the header": table("a,b,c\n", "{v},"),
    "trailing delimiter, no header": table("", "{v},"),
    "title": table("Embeddings, second run\n\na,b,c\n"),
    "title, no header": table("Embeddings of 2024\n"),
    "padded title": table("Export,,,\nid,a,b,c\n", "{i},{v}"),
    "comments": table("# model: m\n# dimensions, 3\n"),
    "pandas index and header": table(",0,1,2\n", "{i},{v}"),
    "pandas index read back": table(",Unnamed: 0,0,1,2\n", "{i},{i},{v}"),
    "id and numeric header": table("id,0,1,2\n", "{i},{v}"),
    "name and numeric header": table("name,0,1,2\n", "n{i},{v}"),
    "r row names": table('"V1" "V2" "V3"\n', '"r{i}" {v}', comma=" "),
    "named id": table("doc_id,a,b,c\n", "7{i},{v}"),
    "id last": table("a,b,c,ItemID\n", "{v},{i}"),
    "text id": table("", "doc-{i},{v}"),
    "word2vec": table("3 3\n", "{i} {v} ", comma=" "),
    "words with quotes": '"a 0.5 -1.25 3.5\nb 0.25 2.5 -0.125\nc" 1.5 0.75 6.25\n',
    "a list of one list": table("v\n", '"[[{v}]]"'),
    "glove": table("", "word{i} {v}", comma=" "),
    "text with delimiters": table("text,a,b,c\n", '"one; two,\n""3"",4",{v}'),
    "empty notes": table("a,b,c,notes\n", "{v},"),
    "label": table("x0,x1,x2,label\n", "{v},1"),
    "footer": table() + "# end of run\n",
    "psql": table(" id | v\n----+-----\n", "  {i} | [{v}]") + "(3 rows)\n\n",
    "psql unaligned": table("id|v\n", "{i}|[{v}]") + "(3 rows)\n",
    "psql, rows only": table("", "  {i} | [{v}]"),
    "fenced": table("```csv\na,b,c\n") + "```\n",
    "joined files": "".join(f"\ufeffid,a,b,c\n{i},{row}\n" for i, row in enumerate(ROWS)),
    "joined pandas files": "".join(f",0,1,2\n0,{row}\n" for row in ROWS),
    "pgvector csv": table("id,embedding\n", '{i},"[{v}]"'),
    "pgvector copy": table("", "{i}\t[{v}]"),
    "pgvector alone": table("", "[{v}]"),
    "list without quotes": table("id,v,year\n", "{i},[{v}],2020"),
    "postgres array": table("", '{i},"{{{v}}}"'),
    "python list": table("0\n", '"[{v}]"', comma=", "),
    "numpy print": table(",v\n", '{i},"[ {v} ]"', comma="\n  "),
    "numpy repr": table("v\n", '"array([{v}], dtype=float32)"', comma=", "),
    "numpy scalars": table("v\n", '"[np.float32({v})]"', comma="), np.float32("),
    "tensor": table("v\n", '"tensor([{v}])"'),
    "numbers in one cell": table("id,v\n", "{i},{v}", comma=" "),
    "numbered columns out of order": "x10,x8,x9\n" + "".join(f"{c},{a},{b}\n" for a, b, c in X),
    "a word that is not a total": table("", "total,{v}"),
    "nul in a text": table("", "a\0b,{v}"),
    "id, tab, then commas": table("", "doc{i}\t{v}"),
    "id, semicolon, then commas": table("", "{i};{v}"),
    "ids that end in a number": table("", "chapter {i},{v}"),
    "sparsevec": "".join(f"{i}\t{{1:{a},2:{b},3:{c}}}/3\n" for i, (a, b, c) in enumerate(X)),
    "other spellings": "+.5,−1.25,35E-1\n00.25,2.50,-.125\n1.5,.75,6.25\n",
    **{
        encoding: table("größe,a,b,c\n", "é{i},{v}").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
}


@pytest.mark.parametrize("input_dim", [3, None])
@pytest.mark.parametrize("name", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_same_rows(name, input_dim):
    assert read(SAVED_AS[name], input_dim).tolist() == X.tolist()


@pytest.mark.parametrize(
    ("text", "input_dim", "flag", "options"),
    [
        (table("0,1,2\n"), 3, "--header", {"header": True}),
        (table("1,2,3\n"), 3, "--header", {"header": True}),
        (table("Model,m\nRows,3\n\na,b,c\n"), 3, "--skip-lines 3", {"skip_lines": 3}),
        (table("", "{i}.0e0,{v}"), None, "--id-columns 0", {"id_columns": "0"}),
        (table("", "{v},{i}.000"), None, "--id-columns 3", {"id_columns": "3"}),
        (table("", "{i},{v}"), None, "--id-columns 0", {"id_columns": "0"}),
        (table("", "{v},1"), None, "--id-columns 3", {"id_columns": "3"}),
        (table("", "0.5,{v}"), 3, "--id-columns", {"id_columns": "0"}),
        (table("score,x0,x1,x2\n", "0.{i},{v}"), None, "--id-columns score", {"id_columns": "score"}),
        (
            table("a,year,b,c\n")
            .replace("5,-1", "5,1999,-1")
            .replace("5,2", "5,2001,2")
            .replace("5,0", "5,2000,0"),
            3,
            "--id-columns",
            {"id_columns": "year"},
        ),
        (table("id,b,c\n"), 3, "--id-columns none", {"id_columns": "none"}),
        (table("u,v\n", '"[9,9,9]","[{v}]"'), 3, "--vector-column", {"vector_column": "v"}),
        (table("", '"quoted" text\t[{v}]'), 3, "--no-quotes", {"quotes": False}),
        (f'1\t"a\t[{ROWS[0]}]\n2\tb"\t[{ROWS[1]}]\n3\tc\t[{ROWS[2]}]\n', 3, "--no-quotes", {"quotes": False}),
        (table(comma="^"), 3, "--delimiter", {"delimiter": "^"}),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(text, input_dim, flag, options):
    with pytest.raises(InvalidInput) as caught:
        read(text, input_dim)
    assert flag in caught.value.detail
    assert read(text, input_dim, **options).tolist() == X.tolist()


def test_an_id_does_not_take_the_first_number_with_it():
    text = "doc " + ",".join(["0.5"] * 40)
    with pytest.raises(InvalidInput, match="--delimiter"):
        read(text, None)
    assert read(text, None, delimiter="space").shape == (1, 40)


def test_a_comma_before_three_digits_is_not_guessed():
    with pytest.raises(InvalidInput, match=r"'1,234'.*--decimal comma"):
        read("1,234;5,678\n", 2)
    assert read("1,250;5,500\n", 2, decimal="comma").tolist() == [[1.25, 5.5]]


def test_a_first_row_that_counts_up_is_data_when_told_so():
    assert read("0,1,2\n3,4,5\n", header=False).tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    "text", ["1,2,3\n4,5,6\n7,8,9\n", "1,2,3\n", "1,2,4\n0.5,1.5,2.5\n", "0,0,1\n0,1,0\n"]
)
def test_plain_integers_are_data(text):
    assert np.array_equal(read(text), np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2))


def test_the_width_tells_an_unnamed_id_or_an_oddly_named_column():
    assert carried(table("", "1{i},{v}")) == {"id": ["10", "11", "12"]}
    assert carried(table("x0,x1,x2,score\n", "{v},0.{i}")) == {"score": ["0.0", "0.1", "0.2"]}


def test_carried_text_is_kept_as_it_was_written():
    assert carried(table(",name,name,a,b,c\n", '00{i},"x,\r\ny ",NA,{v}'), id_columns="2") == {
        "index": ["000", "001", "002"],
        "name": ["x,\r\ny "] * 3,
        "name_2": ["NA"] * 3,
    }


@pytest.mark.parametrize(
    "text", [table("id,a,b,c\n", "{i},{v}"), table("", "{i},{v}"), table("sku,x1,x2,x3\n", "9{i},{v}")]
)
def test_an_id_does_not_make_up_for_a_missing_dimension(text):
    with pytest.raises(InvalidInput, match="--id-columns"):
        read(text, 4)


@pytest.mark.parametrize("input_dim", [3, None])
@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("head", ["", "a,b,c\n"])
@pytest.mark.parametrize("bad", ["", "NaN", "-inf", "1e999", "1e39", "true", "1_0", '"1,5"', "[1]", "٣"])
def test_a_bad_cell_is_never_a_header_or_an_id(bad, head, column, row, input_dim):
    cells = [line.split(",") for line in ROWS]
    cells[row][column] = bad
    with pytest.raises(InvalidInput) as caught:
        read(head + "\n".join(map(",".join, cells)), input_dim)
    assert caught.value.context == {"row": row, "column": column, "line": row + 1 + bool(head)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5\n" + table(), "row 0 .line 1.: found 2 cells"),
        (table() + "1.5,2.5\n", "row 3 .line 4.: found 2 cells"),
        (table() + "1,2,3,4\n", "row 3 .line 4.: found 4 cells"),
        ("NaN,NaN,NaN\n" + table(), "row 0"),
        ("d,,,\n" + table("", "d{i},{v}"), "line 1"),
        ("d,\n" + table("", 'd{i},"[{v}]"'), "line 1"),
        ("id,a,b,c\nd,,,\n" + table("", "d{i},{v}"), "row 0 .line 2."),
        ("1\t\\N\n" + table("", "{i}\t[{v}]"), "row 0.*expected a vector"),
        (table(comma=";", point=",") + "1.234;1;1\n", "thousands"),
        ('v\n"[0.1 0.2 ... 0.3]"\n', "values, which are lost"),
        ('v\n"[[1,2,3],[4,5,6]]"\n', "row 0.*nested list"),
        (table("", "w {v}", comma=" ") + "# 0.5 1.5\n", "row 3.*found 3 cells"),
        (table(end=""), "no line ends.*--data-binary"),
        (table("", "[{v}]") + "[1,2,3", "row 3.*cut off"),
        (table("", '"[{v}]"') + '"[1,2,3', "never closed"),
        ("{0:1}/3\n", "expected 1 to 3"),
        ("{1:1}/4\n", "width 4, expected 3"),
        (table("", "d{i},{v}") + "Total,2.25,2.0,9.625\n", "row 3.*totals"),
        ("1.5,2.5,(0.5)\n1.5,2.5,(0.5)\n1.5,2.5,0.5\n", "row 0 .line 1., column 2"),
        ("0," * 100_000, "100001 cells, expected 3"),
        ("hello\n", "expected rows of numbers"),
        ("a,b,c\nd,e,f\n", "no column of numbers"),
        (table().encode("utf-16")[:-1], "not valid utf-16"),
        (b"PK\x03\x04....", "xlsx"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_table_is_rejected_with_the_cause(text, message):
    with pytest.raises(InvalidInput, match=message):
        read(text)


@pytest.mark.parametrize("text", ["", "\n\n", "a,b,c\n", ",0,1,2\n", "id,embedding\n", "id\tEmbedding\n"])
def test_a_table_without_rows_is_an_empty_batch(text):
    assert read(text).shape == (0, 3)


@pytest.mark.parametrize("input_dim", [40, None])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}])
def test_what_pandas_writes_is_read_back_exactly(style, index, input_dim):
    vectors = np.random.default_rng(0).standard_normal((100, 40)).astype(np.float32)
    text = needs.module("pandas").DataFrame(vectors).to_csv(index=index, **style)
    assert read(text, input_dim).tobytes() == vectors.tobytes()


@pytest.mark.parametrize(
    "style", [{}, {"delimiter": ",", "header": "a,b,c"}, {"header": "a b c"}, {"header": "my data"}]
)
def test_what_numpy_writes_is_read_back_exactly(style):
    buffer = io.StringIO()
    np.savetxt(buffer, X, **style)
    assert read(buffer.getvalue(), None).tolist() == X.tolist()


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_wide_vectors_that_numpy_printed_over_many_lines_are_read(delimiter):
    vectors = np.random.default_rng(0).integers(-999, 999, (3, 6000)).astype(np.float32) / 8
    with np.printoptions(threshold=10_000):
        text = "".join(f'{i}{delimiter}"{row}"\n' for i, row in enumerate(vectors))
    assert np.array_equal(read(text, None), vectors)


def test_ids_do_not_stand_in_for_vectors_that_are_all_missing():
    with pytest.raises(InvalidInput, match="empty cell, expected a vector"):
        read("id,embedding\n0,\n1,\n2,\n", None)


@pytest.mark.parametrize("width", [2, 3, 4])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_pandas_bare_header_is_told_from_computed_numbers_at_any_width(width, style):
    vectors = np.random.default_rng(0).standard_normal((4, width)).astype(np.float32)
    text = needs.module("pandas").DataFrame(vectors).to_csv(index=False, **style)
    assert read(text, None).tobytes() == vectors.tobytes()


def test_a_wide_header_that_counts_from_one_is_a_header():
    assert read("1,2,3,4,5,6,7,8\n" + ",".join(["0.5"] * 8), None).tolist() == [[0.5] * 8]


def test_whole_floats_are_an_id_only_where_the_width_leaves_room_for_one():
    text = table("", "{i}.000e+00,{v}")
    assert read(text, 3).tolist() == X.tolist()
    assert read(table("", "11529215046068471{i}3,{v}"), 3).tolist() == X.tolist()
    assert read(text, 4)[:, 0].tolist() == [0, 1, 2]
    assert read("1.0,2.0,3.0\n2.0,5.0,6.0\n3.0,8.0,9.0\n", None).shape == (3, 3)


def test_a_made_up_name_gives_way_to_a_column_s_own():
    columns = carried(table(",index,a,b,c\n", "{i},7{i},{v}"))
    assert columns == {"index_0": ["0", "1", "2"], "index": ["70", "71", "72"]}


def test_padding_after_every_delimiter_is_no_part_of_a_text():
    assert carried(table("id, text, a, b, c\n", "{i}, café, {v}", comma=", "))["text"] == ["café"] * 3
    assert carried(table("id,text,a,b,c\n", "{i}, café,{v}"))["text"] == [" café"] * 3
