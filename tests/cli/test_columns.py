"""The flags and notes of ``isosketch project`` that concern columns and missing vectors."""

import json

import pytest

from tests.support.command import run_command

FLAGS = ["--output-dim", 2, "--seed", 1]


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [{"id": "=1+1", "doc": {"a": [1.5, 2, 3], "b": [0.5, 2, 3]}}, {"id": "-5", "doc": None}]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, lines)))


def project(*arguments, status=0):
    return run_command("project", "in.jsonl", *arguments, *FLAGS, status=status)


def test_each_refusal_s_advice_leads_to_the_next_step(tmp_path):
    assert "'doc.a', 'doc.b' could each be the vector" in project("out.jsonl", status=2).err
    chosen = "out.jsonl", "--vector-column", "doc.b"
    assert "give --on-missing skip or --on-missing keep" in project(*chosen, status=2).err
    skipped = project(*chosen, "--on-missing", "skip")
    assert "Wrote 1 sketch to" in skipped.out
    assert "Skipped 1 row without a vector" in skipped.err
    assert "Kept 1 row" in project(*chosen, "--on-missing", "keep", "--output-column", "short").err
    first, second = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    assert (first["doc"], len(first["short"])) == ({"a": [1.5, 2, 3]}, 2)
    assert second == {"id": "-5", "doc": None, "short": None}


def test_the_note_on_formulas_names_the_flag_that_turns_the_escape_off(tmp_path):
    chosen = "out.csv", "--vector-column", "doc.b", "--on-missing", "skip"
    assert "--no-escape-formulas" in project(*chosen).err
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text()
    assert "formula" not in project(*chosen, "--no-escape-formulas").err
    assert "\n=1+1," in (tmp_path / "out.csv").read_text()
