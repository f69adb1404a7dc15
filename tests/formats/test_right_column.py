"""Finding the vectors in records, in providers' responses and in lists of words."""

import base64
import json
import re

import numpy as np
import pytest

import isosketch
from isosketch.errors import InvalidInput
from isosketch.formats.bodies import read_batch
from isosketch.formats.files import open_batches, read_file
from isosketch.formats.options import ReadOptions
from isosketch.wire import CSV, JSON, JSONL
from tests.support import needs

X = (np.random.default_rng(0).standard_normal((3, 32)) / 32**0.5).astype(np.float32)
ROWS, IDS = X.tolist(), ["a", "b", "c"]
TOKENS = list(range(100, 132))


def b64(row, dtype="<f4"):
    return base64.b64encode(np.array(row, dtype).tobytes()).decode()


def save(path, records):
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    else:
        needs.module("pyarrow.parquet").write_table(needs.module("pyarrow").Table.from_pylist(records), path)
    return path


def read(path, input_dim=None, **options):
    """The other columns of a file, whose vectors must be ``X``."""
    with open_batches(path, input_dim, ReadOptions(**options)) as source:
        (chunk,) = source
    assert np.array_equal(chunk.vectors, X)
    return {name: v if isinstance(v, list) else v.to_pylist() for name, v in chunk.columns.items()}


EMBEDDINGS = {
    "plain": lambda row: {"embedding": row},
    "prefixed": lambda row: {"textEmb": row},
    "list of one list": lambda row: {"cls_embedding": [row]},
    "nested": lambda row: {"_source": {"title": "t", "doc": {"title_vector": row}}},
    "in values": lambda row: {"embedding": {"values": row}},
    "base64": lambda row: {"embedding_b64": b64(row)},
    "text": lambda row: {"vec": json.dumps(row)},
}
RIVALS = {
    "tokens": {"input_ids": TOKENS, "attention_mask": [1] * 32},
    "integers": {"bpe": TOKENS},
    "sort": {"sort": [0.5]},
    "sparse pair": {"indices": [1, 5], "values": [0.5, 0.25]},
    "sparse vector": {"sparse_vector": {"indices": [1], "values": [0.5]}},
    "model": {"embedding_model": "textembeddingada002large", "embedding_error": None},
}


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize("rival", RIVALS)
@pytest.mark.parametrize("form", EMBEDDINGS)
def test_a_field_named_like_an_embedding_wins(tmp_path, form, rival, suffix):
    path = save(tmp_path / f"x.{suffix}", [RIVALS[rival] | EMBEDDINGS[form](row) for row in ROWS])
    for input_dim in (None, 32):
        assert read(path, input_dim).items() >= {name: [v] * 3 for name, v in RIVALS[rival].items()}.items()


def test_an_embedding_in_bytes_wins(tmp_path):
    path = save(tmp_path / "x.parquet", [{"bpe": TOKENS, "embedding": row.tobytes()} for row in X])
    with pytest.warns(UserWarning, match="width 32 comes from reading the 128 bytes of binary data"):
        assert np.array_equal(isosketch.read_vectors(path), X)


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"bpe": TOKENS, "embedding": ROWS[0][:8]}, "'bpe'.*'embedding'|'embedding'.*'bpe'"),
        ({"bpe": TOKENS, "embedding": ROWS}, "nested list|3 vectors"),
        ({"bpe": TOKENS, "passages": [{"embedding": row} for row in ROWS]}, "record"),
        ({"input_ids": TOKENS, "score": 0.5}, "--vector-column"),
    ],
)
def test_token_ids_do_not_stand_in_for_an_embedding_that_cannot_be_read(tmp_path, record, message, suffix):
    with pytest.raises(InvalidInput, match=message):
        read_file(save(tmp_path / f"x.{suffix}", [record]), 32)


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_each_candidate_that_a_refusal_names_can_be_chosen(tmp_path, suffix):
    records = [{"a.vec": row, "a": {"id": 1, "b.emb": row, "c": {"vector": row}}} for row in ROWS]
    path = save(tmp_path / f"x.{suffix}", records)
    with pytest.raises(InvalidInput, match="--vector-column") as caught:
        read_file(path)
    names = re.findall("'([^']+)'", caught.value.problem)
    assert names == ["a.vec", "a.b.emb", "a.c.vector"]
    left = [read(path, vector_column=name) for name in names]
    assert [list(columns) for columns in left] == [["a"], ["a.vec", "a"], ["a.vec", "a"]]
    assert [list(columns["a"][0]) for columns in left] == [["id", "b.emb", "c"], ["id", "c"], ["id", "b.emb"]]


def test_the_sparse_pair_of_a_hybrid_record_can_be_chosen():
    body = json.dumps({"embedding": ROWS[0], "indices": [1], "values": [0.5]}).encode()
    assert np.array_equal(read_batch(body, JSON, 32), X[:1])
    assert read_batch(body, JSONL, 2, ReadOptions(vector_column="values")).toarray().tolist() == [[0, 0.5]]


HITS = [{"_id": name, "_source": {"v": row}, "sort": [1]} for name, row in zip(IDS, ROWS, strict=True)]
RESPONSES = {
    "ollama": ({"model": "m", "embeddings": ROWS, "total_duration": 5, "prompt_eval_count": 9}, {}),
    "cohere 1": ({"id": "r", "texts": IDS, "embeddings": ROWS, "meta": {"api_version": {}}}, {"texts": IDS}),
    "cohere 2": (
        {"id": "r", "embeddings": {"int8": [TOKENS] * 3, "float": ROWS}, "texts": IDS},
        {"texts": IDS},
    ),
    "gemini": ({"embeddings": [{"values": row} for row in ROWS]}, {}),
    "chroma": (
        {"ids": IDS, "embeddings": ROWS, "metadatas": [None] * 3, "data": None, "included": ["a", "b", "c"]},
        {"ids": IDS, "metadatas": [None] * 3},
    ),
    "elasticsearch": (
        {"took": 1, "hits": {"total": {"value": 3}, "hits": HITS}},
        {"_id": IDS, "sort": [[1]] * 3},
    ),
}


@pytest.mark.parametrize("suffix", ["json", "jsonl"])
@pytest.mark.parametrize("name", RESPONSES)
def test_a_provider_s_response_needs_no_option(tmp_path, name, suffix):
    response, columns = RESPONSES[name]
    (path := tmp_path / f"x.{suffix}").write_text(json.dumps(response))
    assert read(path) == columns
    assert np.array_equal(read_batch(path.read_bytes(), JSON if suffix == "json" else JSONL, 32), X)


@pytest.mark.parametrize(
    "response",
    [
        {"embedding": {"values": ROWS[0]}},
        {"embedding": ROWS[0], "inputTextTokenCount": 5},
        {"predictions": [{"embeddings": {"statistics": {"truncated": False}, "values": ROWS[0]}}]},
        {"_index": "docs", "found": True, "_source": {"embedding": ROWS[0]}},
    ],
)
def test_a_response_with_one_vector_needs_no_option(response):
    assert np.array_equal(read_batch(json.dumps(response).encode(), JSON, None), X[:1])


def test_elasticsearch_s_bulk_format_gives_each_document_its_id(tmp_path):
    lines = [
        line for name, row in zip(IDS, ROWS, strict=True) for line in ({"index": {"_id": name}}, {"v": row})
    ]
    assert read(save(tmp_path / "x.jsonl", lines)) == {"_id": IDS}


def test_cohere_s_integers_are_read_as_the_refusal_advises():
    body = json.dumps({"embeddings": {"int8": [TOKENS], "ubinary": [[1, 2, 3, 4]]}}).encode()
    with pytest.raises(InvalidInput, match=r"--vector-column embeddings\.int8"):
        read_batch(body, JSON, None)
    assert read_batch(body, JSON, None, ReadOptions(vector_column="embeddings.int8")).tolist() == [TOKENS]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"ids": ["a"], "embeddings": ROWS}, "1 'ids' and 3 rows"),
        ({"embeddings": ROWS, "eps": 0.1}, "unknown field 'eps'"),
        ({"embeddings": ROWS, "data": ROWS}, "could each hold the rows"),
        ({"embedding": dict(enumerate(ROWS)), "id": dict(enumerate(IDS))}, 'orient="records"'),
    ],
)
def test_a_response_that_could_be_misread_is_refused(tmp_path, document, message):
    (path := tmp_path / "x.json").write_text(json.dumps(document))
    with pytest.raises(InvalidInput, match=message):
        read(path)


@pytest.mark.parametrize(
    "word", ["#", '"', "a\xa0b", "\xa0", "\u3000", "\x85", "a\tb", ". . .", "1.5", "\\N", "nan"]
)
@pytest.mark.parametrize(("name", "counts", "end"), [("x.txt", "", "\n"), ("x.vec", "3 32\n", " \n")])
@pytest.mark.parametrize("place", [0, 2])
def test_word_vectors_keep_their_words(tmp_path, word, name, counts, end, place):
    words = ["the", "of"]
    words.insert(place, word)
    lines = [" ".join([word, *map(str, row)]) + end for word, row in zip(words, ROWS, strict=True)]
    (path := tmp_path / name).write_text(counts + "".join(lines), "utf-8")
    assert read(path) == {"id": words}


def test_a_word_does_not_swallow_a_value_and_a_short_list_gets_a_note(tmp_path):
    (path := tmp_path / "x.vec").write_text("9 2\na 0.5 1.5\nb 0.5 1.5\n")
    with pytest.warns(UserWarning, match="states 9 words, but 2 follow"):
        isosketch.read_vectors(path)
    path.write_text(path.read_text() + "c 0.5 1.5 2.5\n")
    with pytest.raises(InvalidInput, match=r"row 2 \(line 4\): found 3 values, expected 2"):
        read_file(path)


@pytest.mark.parametrize(
    ("media_type", "text"),
    [(JSON, '[\n"{}"]'), (JSONL, '\n{{"embedding": "{}"}}'), (CSV, "id,text_embedding\n1,{}")],
)
def test_a_width_that_comes_from_base64_gets_a_note_with_its_line(media_type, text):
    body, notes = text.format(b64(ROWS[0])).encode(), []
    assert np.array_equal(read_batch(body, media_type, 32, notes=notes), X[:1])
    assert not notes
    read_batch(body, media_type, None, notes=notes)
    assert "The width 32 comes from reading the 128 bytes of base64 on line 2 as float32" in notes[0]


@pytest.mark.parametrize("dtype", ["<f2", "<f8", "i1"])
@pytest.mark.parametrize("scale", [0.03, 1])
def test_base64_of_another_type_is_refused_and_float32_is_not(dtype, scale):
    for row in np.random.default_rng(1).standard_normal((20, 384)) * scale:
        assert read_batch(json.dumps([b64(row)]).encode(), JSON, None).shape == (1, 384)
        with pytest.raises(InvalidInput, match="implausible"):
            read_batch(
                json.dumps([b64(row * 30 / scale if dtype == "i1" else row, dtype)]).encode(), JSON, None
            )


def test_unusual_float32_is_read_as_the_refusal_advises():
    body = json.dumps([b64([1e20, 1])]).encode()
    with pytest.raises(InvalidInput, match="--input-dim 2"):
        read_batch(body, JSON, None)
    assert read_batch(body, JSON, None, ReadOptions(input_dim=2)).shape == (1, 2)


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("a,b\n1.5,2\n,\n3.5,4\n", "line 3."),
        ("a,b\n,\n,\n1.5,2\n3.5,4\n,\n", "lines 2, 3, 6."),
        ('v\n"[1,2]"\n""\n"[3,4]"\n', "line 3."),
    ],
)
def test_an_empty_row_is_skipped_with_a_note_that_names_its_line(text, lines):
    assert read_batch(text.encode(), CSV, 2, notes=(notes := [])).shape == (2, 2)
    assert [lines in note for note in notes] == [True]


def test_the_advice_against_quotes_does_not_cut_a_quoted_list(tmp_path):
    (path := tmp_path / "x.csv").write_text("id,text,v\n" + "".join(f'1,"a" b,"{row}"\n' for row in ROWS))
    with pytest.raises(InvalidInput, match="--no-quotes"):
        read_file(path)
    assert read(path, quotes=False)["text"] == ['"a" b'] * 3
