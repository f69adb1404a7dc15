"""Record what this version stores, once for each release: ``python -m tests.released.record``."""

import base64
import contextlib
import json
import pickle
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from isosketch import Client, Projector, Spec, __version__
from isosketch.certificates import signature
from isosketch.models.spec_fields import BITS_PER_DIM, FamilyName, OutputType
from isosketch.registry.records import KINDS
from isosketch.sklearn import SketchTransformer
from tests.sketch.specs import SEEDED
from tests.support.command import run_command
from tests.support.redis import redis_server
from tests.support.service import running_service

CENTURY = 100 * 365 * 24 * 3600
ROWS = np.sin(np.arange(12 * 70).reshape(12, 70) ** 2).round(3).astype(np.float32)
TRELLIS = {"input_dim": 70, "output_type": "trellis", "seed": 5}


def fill(client):
    """Store one of each kind of record. Returns the paths to read, and the refs to project."""
    made = [client.create(family=family, input_dim=70, output_dim=6, seed=1) for family in SEEDED]
    fitted = client.fit("whiten", ROWS, output_dim=6)
    last = client.create(input_dim=6, output_dim=3, seed=2)
    chain = client.create(stages=[fitted, last])
    made += [fitted, chain]
    rounded = [
        client.create(input_dim=70, output_dim=9, seed=3, metric="cosine", output_type=output_type)
        for output_type in ("int8", "float16", "bits")
    ]
    made += rounded
    made += [client.create(TRELLIS, bits_per_dim=bits) for bits in BITS_PER_DIM]
    made.append(client.create(TRELLIS, family="hadamard", metric="cosine"))
    centred = client.create(TRELLIS, bits_per_dim=2, center=ROWS.mean(axis=0))
    made.append(centred)
    retired = client.create(input_dim=2, output_dim=1, seed=4)
    client.retire(retired)
    client.set_name("search", made[0])
    client.set_name("search", made[1])
    client.set_name("chain", chain)
    client.set_name("codes", centred)
    client.share_name("search", ["guests"])
    client.share(made[2], ["guests"])

    certificates = [
        client.certify(projection, ROWS, eps=0.9, format=version, **options)
        for version in signature.FORMATS
        for projection, options in [
            (made[1], {"neighbors": 2}),
            (made[0], {"all_pairs_limit": 2, "sample_pairs": 100}),
        ]
    ]
    certificates += [
        client.certify(made[1], ROWS, recall=0.2, neighbors=2),
        client.certify(rounded[0], ROWS, eps=0.9, distances="plain"),
        client.certify(centred, ROWS, recall=0.5, neighbors=2),
        client.certify_corpus(made[1], [ROWS[:5], ROWS[5:]], eps=0.9),
    ]
    paths = ["/v1/projections", "/v1/names/search", "/v1/names/codes", f"/v1/projections/{retired.id}"]
    paths += [f"/v1/certificates/{certificate.id}" for certificate in certificates]
    return paths, [projection.id for projection in made] + ["search@1", "search", "codes"]


def withdraw_a_key(client, key_file, redis):
    """Replace the signing key, and withdraw the first one."""
    (first,) = client.public_keys()["keys"]
    key_file.write_text(signature.generate_key())
    run_command("keys", "withdraw-signing", "--", first["kid"], redis_url=redis.url)


def write_files(client, command):
    """Write one of each file of the command into the current folder. Returns what they should give."""
    np.save("rows.npy", ROWS)
    Path("shards").mkdir()
    shards = np.array_split(ROWS, 2)
    for number, shard in enumerate(shards):
        np.save(f"shards/part-{number}.npy", shard)
    Path("keys.json").write_text(json.dumps(client.public_keys()) + "\n")

    specs = {}
    for name in "chain", "codes":
        command("show", name, "--save", f"{name}.json")
        specs[f"{name}.json"] = client.project(name, ROWS).tobytes().hex()

    searches = {}
    for source, name in ("rows.npy", "codes.parquet"), ("rows.npy", "codes.arrow"), ("shards", "sketches"):
        command("project", source, name, "--spec", "codes.json")
        searches[name] = command("search", name, "rows.npy", "--spec", "codes.json", "--k", 3, "--json").json

    command("certify", "shards", "--spec", "chain.json", "--save", "unsigned.json")
    command("certify", "rows.npy", "--projection", "codes", "--save", "signed.json")
    verify = [
        ["unsigned.json", "shards", "--no-signature", "--spec", "chain.json"],
        ["signed.json", "rows.npy", "--keys", "keys.json"],
    ]
    return {"specs": specs, "searches": searches, "n_shards": len(shards), "verify": verify}


def pickles(client):
    """What ``tests/test_pickles.py`` loads."""
    shape = {"input_dim": 70, "output_dim": 6, "seed": 1}
    objects = {
        "projector": Projector(shape | {"metric": "cosine", "output_type": "int8"}),
        "chain": client.local("chain"),
        "spec": Spec.parse(shape | {"family": "achlioptas", "output_type": "bits"}),
        "transformer": SketchTransformer(n_components=6, random_state=1).fit(ROWS),
        "trellis": client.local("codes"),
        "trellis spec": client.local("codes").spec,
    }
    saved = {}
    for name, one in objects.items():
        runnable = Projector(one) if isinstance(one, Spec) else one
        sketches = runnable.transform(ROWS) if name == "transformer" else runnable.project(ROWS)
        saved[name] = {
            "pickle": base64.b64encode(pickle.dumps(one)).decode(),
            "sketches": sketches.tobytes().hex(),
        }
    return {"rows": ROWS.tolist(), "objects": saved}


def check_complete(export):
    """Fail if the export lacks a kind of record, a family or an output type, or holds a private key."""
    entries = [json.loads(line) for line in export.read_text().splitlines()[1:]]
    specs = [entry["record"]["spec"] for entry in entries if entry["kind"] == "projection"]
    missing = KINDS.keys() - {entry["kind"] for entry in entries}
    missing |= set(get_args(FamilyName)) - {spec["family"] for spec in specs}
    missing |= set(get_args(OutputType)) - {spec.get("output_type", "float32") for spec in specs}
    assert not missing, f"nothing was recorded for {sorted(missing)}"
    assert "PRIVATE KEY" not in export.read_text()


def record(folder, scratch):
    # A mounted signing key keeps the private half out of what is stored.
    (scratch / "key.pem").write_text(signature.generate_key())
    settings = {"signing_key_file": scratch / "key.pem", "certificate_ttl": CENTURY}
    (folder / "files").mkdir(parents=True)
    with redis_server(scratch / "redis") as redis:
        key = run_command("keys", "create", "--role", "admin", redis_url=redis.url).out.strip()
        revoked = run_command("keys", "create", redis_url=redis.url).out.strip()
        run_command("keys", "revoke", revoked, redis_url=redis.url)
        with (
            running_service(scratch, redis_url=redis.url, **settings) as service,
            Client(service.url, key) as client,
        ):
            withdraw_a_key(client, scratch / "key.pem", redis)
            paths, refs = fill(client)
            with contextlib.chdir(folder / "files"):
                files = write_files(client, partial(run_command, url=service.url, api_key=key))
            (folder / "pickles.json").write_text(json.dumps(pickles(client)) + "\n")
            service.http.headers["Authorization"] = f"Bearer {key}"
            answers = {path: service.http.get(path).json() for path in paths}
            for answer in answers.values():
                answer.pop("request_id", None)
                answer.pop("detail", None)
            expected = {
                "api_key": key,
                "revoked_keys": [revoked],
                "public_keys": client.public_keys(),
                "rows": ROWS.tolist(),
                "answers": answers,
                "sketches": {ref: client.project(ref, ROWS).tobytes().hex() for ref in refs},
                "files": files,
            }
        run_command("export", folder / "export.jsonl", redis_url=redis.url)
        dumps = {
            name.decode(): base64.b64encode(redis.client.dump(name)).decode()
            for name in redis.client.scan_iter()
        }
    check_complete(folder / "export.jsonl")
    (folder / "redis.json").write_text(json.dumps(dict(sorted(dumps.items())), indent=0) + "\n")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    release = Path(__file__).with_name(__version__)
    if release.exists():
        raise SystemExit(f"{__version__} is already recorded, and a recording is never rewritten")
    # A run that fails leaves no half of a recording behind.
    with tempfile.TemporaryDirectory() as temporary:
        record(Path(temporary, "recording"), Path(temporary))
        shutil.move(Path(temporary, "recording"), release)
