"""The main job from start to finish, on the shipped sample and a service that lasts only as long."""

import hashlib
import itertools
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
from numpy.typing import NDArray

from isosketch import sample
from isosketch.certificates.signature import verify_signature
from isosketch.cli.terminal import facts, note, say
from isosketch.cli.views import outline, show_certificate
from isosketch.client import Client
from isosketch.errors import Unavailable, VerificationFailed
from isosketch.sketch.projector import Projector

_SPEC = {"input_dim": 384, "output_dim": 192, "seed": "42"}
_EPS = 0.45
_BATCH_SIZES = (1, 7, 64, 200)
_READY = "isosketch is ready on "
_STOP_SECONDS = 60

Rows = NDArray[np.float32]


def run() -> None:
    vectors = sample.load()
    note("Starting a temporary service. The first start compiles its kernels, which can take a minute.")
    # A transport of our own keeps a proxy that the environment names away from this loopback service.
    with _temporary_service() as url, Client(url, api_key="", transport=httpx.HTTPTransport()) as client:
        projection = client.create(_SPEC)
        say(
            f"{len(vectors):,} sentence embeddings from all-MiniLM-L6-v2, through {outline(projection.spec)}."
        )
        say("The SHA-256 of their sketches:")
        say()
        digest = compare(
            {
                "client 1: one binary batch": client.project(projection, vectors),
                "client 2: JSON, shuffled, in parts": _project_in_parts(url, vectors),
                "this process, with no service": Projector(projection.spec).project(vectors),
            }
        )
        certificate = client.certify(projection, vectors, eps=_EPS, neighbors=10)
        verify_signature(certificate, client.public_keys())
    if certificate.output_sha256 != digest:
        raise VerificationFailed(f"the certificate is of other sketches: {certificate.output_sha256}")
    say("The bytes are identical. The service signed this certificate of them:")
    say()
    show_certificate(certificate)
    say()
    say("Next: run `isosketch serve`, and open its address to try your own vectors.")


def compare(sketches: Mapping[str, Rows]) -> str:
    """Show each party's digest, and return it if they all agree."""
    digests = {
        party: hashlib.sha256(rows.astype("<f4").tobytes()).hexdigest() for party, rows in sketches.items()
    }
    facts((party, digest[:32] + "…") for party, digest in digests.items())
    say()
    first, *others = digests.values()
    if any(other != first for other in others):
        raise VerificationFailed("the same vectors gave different bytes; this installation is faulty")
    return first


def _project_in_parts(url: str, vectors: Rows) -> Rows:
    """As another team would: with plain HTTP, and nothing from the first client but the spec."""
    waiting = np.random.default_rng().permutation(len(vectors))
    with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
        projection = http.post("/v1/projections", json=_SPEC).raise_for_status().json()
        sketches = np.empty((len(vectors), projection["spec"]["output_dim"]), np.float32)
        sizes = itertools.cycle(_BATCH_SIZES)
        while len(waiting):
            rows, waiting = np.split(waiting, [next(sizes)])
            body = {"vectors": vectors[rows].tolist()}
            answer = http.post(f"/v1/projections/{projection['id']}/project", json=body)
            sketches[rows] = answer.raise_for_status().json()["vectors"]
    return sketches


@contextmanager
def _temporary_service() -> Iterator[str]:
    """The address of a new ``isosketch serve``. The user's settings could point it at a Redis in real use."""
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith("ISOSKETCH_")
    }
    for name in {"SIGTERM", "SIGHUP"} & set(signal.Signals.__members__):
        signal.signal(signal.Signals[name], lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="isosketch-demo-") as directory:
        log = Path(directory, "service.log")
        with log.open("wb") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "isosketch", "serve", "--port", "0", "--data-dir", directory],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )
        try:
            assert process.stdout is not None
            if not (line := process.stdout.readline()).startswith(_READY):
                raise Unavailable(f"the service did not start:\n{log.read_text(errors='replace').strip()}")
            yield line.removeprefix(_READY).strip()
        except httpx.HTTPError as error:
            raise Unavailable(f"the service failed: {error}") from None
        finally:
            process.terminate()
            try:
                process.communicate(timeout=_STOP_SECONDS)
            finally:
                process.kill()
