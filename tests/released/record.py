"""Record what this version stores, once for each release: ``python -m tests.released.record``."""

import base64
import json
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

from isosketch import Client
from isosketch.certificates import signature
from tests.sketch.specs import SEEDED
from tests.support.command import run_command
from tests.support.redis import redis_server
from tests.support.service import running_service

CENTURY = 100 * 365 * 24 * 3600
ROWS = np.sin(np.arange(12 * 70).reshape(12, 70) ** 2).round(3).astype(np.float32)


def fill(client):
    """Store one of each kind of record. Returns the paths to read, and the refs to project."""
    made = [client.create(family=family, input_dim=70, output_dim=6, seed=1) for family in SEEDED]
    fitted = client.fit("whiten", ROWS, output_dim=6)
    last = client.create(input_dim=6, output_dim=3, seed=2)
    made += [fitted, client.create(stages=[fitted, last])]
    made.append(client.create(input_dim=70, output_dim=9, seed=3, metric="cosine", output_type="int8"))
    retired = client.create(input_dim=2, output_dim=1, seed=4)
    client.retire(retired)
    client.set_name("search", made[0])
    client.set_name("search", made[1])
    client.share_name("search", ["guests"])
    client.share(made[2], ["guests"])
    certificates = [
        client.certify(made[1], ROWS, eps=0.9, neighbors=2),
        client.certify(made[0], ROWS, eps=0.9, all_pairs_limit=2, sample_pairs=100),
    ]
    paths = ["/v1/projections", "/v1/names/search", f"/v1/projections/{retired.id}"]
    paths += [f"/v1/certificates/{certificate.id}" for certificate in certificates]
    return paths, [projection.id for projection in made] + ["search@1", "search"]


def record(folder, scratch):
    # A mounted signing key keeps the private half out of what is stored.
    (scratch / "key.pem").write_text(signature.generate_key())
    settings = {"signing_key_file": scratch / "key.pem", "certificate_ttl": CENTURY}
    with redis_server(scratch / "redis") as redis:
        key = run_command("keys", "create", "--role", "admin", redis_url=redis.url).out.strip()
        with (
            running_service(scratch, redis_url=redis.url, **settings) as service,
            Client(service.url, key) as client,
        ):
            paths, refs = fill(client)
            service.http.headers["Authorization"] = f"Bearer {key}"
            answers = {path: service.http.get(path).json() for path in paths}
            for answer in answers.values():
                answer.pop("request_id", None)
                answer.pop("detail", None)
            expected = {
                "api_key": key,
                "public_keys": client.public_keys(),
                "rows": ROWS.tolist(),
                "answers": answers,
                "sketches": {ref: client.project(ref, ROWS).tobytes().hex() for ref in refs},
            }
        run_command("export", folder / "export.jsonl", redis_url=redis.url)
        dumps = {
            name.decode(): base64.b64encode(redis.client.dump(name)).decode()
            for name in redis.client.scan_iter()
        }
    (folder / "redis.json").write_text(json.dumps(dict(sorted(dumps.items())), indent=0) + "\n")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    release = Path(__file__).with_name(version("isosketch"))
    release.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        record(release, Path(temporary))
