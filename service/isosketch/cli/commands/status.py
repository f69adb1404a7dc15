"""``isosketch status``: the state of a service, as the caller's key sees it."""

import typer

from isosketch import __version__
from isosketch.cli import options, terminal
from isosketch.cli.options import grouped
from isosketch.errors import NotFound, Unavailable

app = typer.Typer()


@app.command()
@grouped
def status(*, as_json: options.AsJson = False, service: options.ServiceFlags) -> None:
    """Show a service's version, the state of its Redis, your key's team and role, and the use of quotas.

    Exits with 3 if the service or its Redis is down, or if the key is refused.
    """
    with service.connect() as client:
        try:
            found = client.status()
        except NotFound:
            version = client.info().version
            raise NotFound(f"{client.url} runs version {version}, which does not report its status") from None
    if as_json:
        terminal.print_json(found.to_dict())
    else:
        terminal.facts(
            [
                ("service", client.url),
                ("version", found.version),
                ("this command", __version__ if __version__ != found.version else None),
                ("redis", found.redis),
                ("key", found.key_id or "none, because the service needs no key"),
                ("team", found.team),
                ("role", found.role),
            ]
        )
        if found.quotas:
            terminal.say()
            rows = [(name, f"{quota.used:,}", f"{quota.limit:,}") for name, quota in found.quotas.items()]
            terminal.table(["quota", "used", "limit"], rows)
    if found.redis != "up":
        raise Unavailable("the service cannot reach Redis, so only projections that it has loaded still work")
