"""Writing to a terminal. A name, a path or a server's message is never read as markup or an escape code."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table


def printable(text: object) -> str:
    """Put ``text`` on one line, and escape every control, invisible or undecodable character."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))


def _console(stderr: bool = False) -> "Console":
    from rich.console import Console

    stream = _escaping(sys.stderr if stderr else sys.stdout)
    # In a pipe or a log, lines are not wrapped, so that grep finds them whole.
    width = None if stream.isatty() else 10_000
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def _escaping(stream: TextIO) -> TextIO:
    """The stream, set to escape a character that its encoding lacks."""
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    return stream


def say(text: object = "") -> None:
    """Print a line of the result on standard output. A terminal wraps it between words."""
    if sys.stdout.isatty():
        _console().print(printable(text))
    else:
        print(printable(text), file=_escaping(sys.stdout), flush=True)


def note(text: object) -> None:
    """Print a line about the run on standard error."""
    print(printable(text), file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def outline(spec: Mapping[str, Any]) -> str:
    """A spec in a few words, such as ``orthogonal 768→256 cosine int8``."""
    words = spec.get("method", spec.get("family")), f"{spec.get('input_dim')}→{spec.get('output_dim')}"
    details = [spec[name] for name in ("metric", "output_type") if name in spec]
    if "bits_per_dim" in spec:
        details.append(f"{spec['bits_per_dim']}-bit")
    if "center" in spec:
        details.append("centred")
    return " ".join(map(str, (*words, *details)))


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else printable(value)


def _show(grid: "Table", rows: Iterable[Sequence[object]]) -> None:
    for row in rows:
        grid.add_row(*map(_cell, row))
    console = _console()
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip(" ") for line in captured.get().splitlines()))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. No cell is cut short, and the first column is never wrapped."""
    from rich.table import Column, Table

    columns = [
        Column(printable(heading), overflow="fold", no_wrap=position == 0)
        for position, heading in enumerate(headings)
    ]
    _show(Table(*columns, box=None, pad_edge=False), rows)


def facts(rows: Iterable[tuple[str, object]]) -> None:
    """Print labels beside their values. A row whose value is None is left out."""
    from rich.table import Column, Table

    columns = Column(style="bold", no_wrap=True), Column(overflow="fold")
    grid = Table(*columns, box=None, pad_edge=False, show_header=False)
    _show(grid, (row for row in rows if row[1] is not None))


@contextmanager
def progress(label: str | None) -> Iterator[Callable[[float, int], None]]:
    """Show a bar if there is a label and standard error is a terminal.

    Call the result with the share and the rows that are done.
    """
    if not (label and sys.stderr.isatty()):
        yield lambda share, rows: None
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = label, BarColumn(), TaskProgressColumn(), "{task.fields[rows]}", TimeRemainingColumn()
    with Progress(*columns, console=_console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None, rows="")
        yield lambda share, rows: bar.update(
            task, total=1, completed=share, rows=f"{rows:,} rows" if rows else ""
        )
