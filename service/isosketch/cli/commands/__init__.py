"""Each module has a Typer ``app`` with a few commands. A command imports heavy code only when it runs."""
