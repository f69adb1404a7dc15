"""``isosketch keys``: API keys, and the key that signs certificates."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from isosketch.cli import terminal
from isosketch.cli.options import AsJson, argument, grouped, option
from isosketch.cli.storage import StorageFlags

if TYPE_CHECKING:
    from isosketch.registry import ApiKey, Registry

app = typer.Typer()
keys = typer.Typer(no_args_is_help=True, help="Manage API keys and the signing key, directly in storage.")
app.add_typer(keys, name="keys")

RoleName = Literal["use", "manage", "admin"]


def _public_fields(key: "ApiKey") -> dict[str, Any]:
    return key.model_dump(mode="json", exclude={"token_sha256"})


@keys.command()
@grouped
def create(
    *,
    team: Annotated[str, option("The key's team. 'default' owns what was made without keys.")] = "default",
    role: Annotated[RoleName, option("The key's role. Each role includes the ones before it.")] = "use",
    label: Annotated[str, option("A note on who holds the key.")] = "",
    rate_limit: Annotated[str | None, option("Such as 100/second. Default: ISOSKETCH_RATE_LIMIT.")] = None,
    as_json: AsJson = False,
    storage: StorageFlags,
) -> None:
    """Make an API key, and print it this one time. Once a key exists, every request needs one."""
    from isosketch.registry import Role

    async def make(registry: "Registry") -> tuple["ApiKey", str, str]:
        return *await registry.keys.create(team, Role(role), label, rate_limit), registry.location

    key, token, location = storage.run(make, may_be_new=True)
    if as_json:
        terminal.print_json({**_public_fields(key), "token": token})
    else:
        print(token)
    terminal.note(f"Key {key.id} (team {team}, role {role}) is stored in {location}. It is not shown again.")


@keys.command("list")
@grouped
def list_keys(
    *,
    team: Annotated[str | None, option("List only this team's keys.")] = None,
    as_json: AsJson = False,
    storage: StorageFlags,
) -> None:
    """List the API keys, including revoked ones."""
    found = storage.run(lambda registry: registry.keys.list(team))
    if as_json:
        terminal.print_json([_public_fields(key) for key in found])
        return
    rows = []
    for key in found:
        dates = [moment and moment.date() for moment in (key.created_at, key.revoked_at)]
        rows.append([key.id, key.team, key.role, key.rate_limit, *dates, key.label])
    terminal.table(["id", "team", "role", "rate", "created", "revoked", "label"], rows)


@keys.command()
@grouped
def revoke(key: Annotated[str, argument("The key's id, or the key itself.")], storage: StorageFlags) -> None:
    """Revoke an API key. Every replica refuses it within seconds."""
    revoked = storage.run(lambda registry: registry.keys.revoke(key))
    print(f"Key {revoked.id} of team {revoked.team} is revoked.")


@keys.command()
@grouped
def rotate_signing(storage: StorageFlags) -> None:
    """Sign certificates with a new key. Old certificates still verify."""
    rotated = storage.run(lambda registry: registry.signing_keys.rotate())
    print(f"Certificates are now signed by key {rotated.private.kid}.")


# A kid may start with a dash.
@keys.command(context_settings={"ignore_unknown_options": True})
@grouped
def withdraw_signing(
    kid: Annotated[str, argument("The key's kid, as in /.well-known/jwks.json.")], storage: StorageFlags
) -> None:
    """Withdraw a leaked signing key for good. Nothing that it signed verifies again."""
    storage.run(lambda registry: registry.signing_keys.withdraw(kid))
    print(f"Signing key {kid} is withdrawn. Verifiers that saved /.well-known/jwks.json must save it again.")
    terminal.note("If ISOSKETCH_SIGNING_KEY_FILE holds this key, nothing is signed until you replace it.")
