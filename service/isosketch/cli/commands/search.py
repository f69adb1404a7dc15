"""``isosketch search``: the nearest stored sketches to each query."""

from pathlib import Path
from typing import Annotated, Any

import typer

from isosketch.cli import options, terminal
from isosketch.cli.options import argument, grouped, option
from isosketch.errors import InvalidOption

app = typer.Typer()

_CONFIDENCE_HELP = "With --originals: the chance that a query gets its true neighbours. Default: 0.99."


@app.command()
@grouped
@options.threaded
def search(
    sketches: Annotated[Path, argument("A file or a folder that `project` wrote, of any size.")],
    queries: Annotated[Path, argument("A file or a folder of original vectors.")],
    *,
    k: Annotated[int, option("How many neighbours to find for each query.", "--k", "-k")] = 10,
    originals: Annotated[
        Path | None, option("The vectors behind SKETCHES, to find the true neighbours and distances.")
    ] = None,
    confidence: Annotated[float | None, option(_CONFIDENCE_HELP)] = None,
    sketch_column: Annotated[str | None, option("The column that `project --output-column` named.")] = None,
    as_json: options.AsJson = False,
    choice: options.ProjectionFlags,
    service: options.ServiceFlags,
    reading: options.ReadFlags,
) -> None:
    """Find the nearest sketches to each query. The search runs here, and uploads nothing.

    Give the projection that made SKETCHES, in any way that `project` takes.
    """
    from isosketch.cli import jobs, searching
    from isosketch.sketch.search import check_count, miss_chance

    if confidence is not None and originals is None:
        raise InvalidOption(
            "--confidence needs --originals; without them, rows are ranked by their estimates"
        )
    if [sketches, queries, originals].count(Path("-")) > 1:
        raise InvalidOption("only one input can be standard input")
    confidence = 0.99 if confidence is None else confidence
    check_count(k)
    miss_chance(confidence)
    with jobs.open_job(queries, choice, service, searching.flags_for(queries, reading), carry=True) as job:
        result = searching.search(job, sketches, sketch_column, originals, reading, k, confidence)
    if not result["n_sketches"]:
        terminal.note(f"Warning: {sketches} holds no sketches.")
    if as_json:
        terminal.print_json(result)
        return
    _show(result["results"])
    if originals is not None:
        n_queries, n_sketches = len(result["results"]), result["n_sketches"]
        mean = result["reads"] / max(n_queries, 1)
        terminal.note(f"On average, a query needed {mean:,.1f} of the {n_sketches:,} original rows.")


def _show(results: list[dict[str, Any]]) -> None:
    pairs = [(query, rank, found) for query in results for rank, found in enumerate(query["neighbors"], 1)]
    asked, answered = _labels(results), _labels([found for _, _, found in pairs])
    headings = [*(f"query {name}" for name in asked), "rank", *answered, "distance"]
    rows = (
        [*_cells(query, asked), rank, *_cells(found, answered), found["distance"]]
        for query, rank, found in pairs
    )
    terminal.table(headings, rows)


def _labels(rows: list[dict[str, Any]]) -> list[str]:
    """What names a row in the table: its place, and its columns that are named like ids or else its first."""
    from isosketch.formats.columns import is_id_name

    names = list(dict.fromkeys(name for row in rows for name in row["columns"]))
    place = ["file", "row"] if rows and "file" in rows[0] else ["row"]
    return place + (list(filter(is_id_name, names)) or names[:1])


def _cells(row: dict[str, Any], labels: list[str]) -> list[object]:
    place = [row[name] for name in ("file", "row") if name in row]
    values = [row["columns"].get(name) for name in labels[len(place) :]]
    # As text, an id such as 12345.0 is not rounded.
    return place + [None if value is None else str(value) for value in values]
