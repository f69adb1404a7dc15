"""The steps of "Restoring" in docs/operations.md, with a running service and a real snapshot file."""

import shutil

from tests.support.command import run_command
from tests.support.redis import eventually, redis_server
from tests.support.service import running_service
from tests.support.writers import new_spec


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_a_restore_revives_no_key_and_changes_no_version_of_a_name(tmp_path):
    snapshot, backup = tmp_path / "old.rdb", tmp_path / "backup.jsonl"
    with (
        redis_server(tmp_path / "redis") as server,
        running_service(tmp_path, redis_url=server.url, require_keys=True) as service,
    ):
        http = service.http

        def command(*arguments, status=0):
            return run_command(*arguments, status=status, redis_url=server.url)

        def move_name():
            projection = service.create(**new_spec())["id"]
            moved = http.put("/v1/names/search", json={"projection_id": projection}).raise_for_status()
            return projection, moved.json()["version"]

        # The service has started on an empty store, and is closed.
        assert http.get("/readyz").status_code == 200
        assert http.get("/v1/projections").status_code == 401
        assert http.get("/v1/info").json()["auth_required"]

        admin, leaked = (command("keys", "create", "--role", "admin").out.strip() for _ in range(2))
        http.headers.update(bearer(admin))
        assert http.get("/v1/projections", headers=bearer(leaked)).status_code == 200
        server.client.save()
        shutil.move(server.directory / "dump.rdb", snapshot)

        command("keys", "revoke", leaked)
        eventually(lambda: http.get("/v1/projections", headers=bearer(leaked)).status_code == 401)
        first, _ = move_name()
        command("export", backup)
        assert service.metric("store_rollbacks_total") == 0

        server.kill()
        shutil.copy(snapshot, server.directory / "dump.rdb")
        server.command += ["--appendonly", "no"]
        server.start()
        server.client.config_set("appendonly", "yes")
        assert http.get("/v1/projections", headers=bearer(leaked)).status_code == 401
        eventually(lambda: http.get("/v1/names/search").status_code == 200)
        assert service.metric("store_rollbacks_total") == 1
        assert "Redis has gone back to an older state" in service.log()
        assert sum(bool(key["revoked_at"]) for key in command("keys", "list", "--json").json) == 1
        assert move_name()[1] == 2

        good = backup.read_bytes()
        assert first in command("export", backup, status=3).err
        assert backup.read_bytes() == good
        command("import", backup)
        assert http.get("/v1/projections/search@1").json()["id"] == first
        command("export", backup)
        eventually(lambda: not server.client.info()["aof_rewrite_in_progress"])


def test_an_export_replaces_one_that_holds_lost_records_only_by_force(tmp_path):
    backup = tmp_path / "backup.jsonl"
    with redis_server(tmp_path / "redis") as server:
        for arguments in (["keys", "create"], ["export", backup]):
            run_command(*arguments, redis_url=server.url)
        good = backup.read_bytes()
        server.client.flushall()
        run_command("keys", "create", redis_url=server.url)
        assert "--force" in run_command("export", backup, redis_url=server.url, status=3).err
        assert backup.read_bytes() == good
        run_command("export", backup, "--force", redis_url=server.url)
    assert backup.read_bytes() != good
