"""``isosketch demo``."""

import typer

app = typer.Typer()


@app.command()
def demo() -> None:
    """Try isosketch on real embeddings, in a temporary service.

    It finds the fewest bytes that keep recall 0.9. Two clients then encode the embeddings, and the demo
    compares their bytes, certifies them and searches them.
    It uses a temporary folder and a free port, and ignores the ISOSKETCH_* variables.
    """
    from isosketch.cli import demonstration

    demonstration.run()
