"""The demo: it shrinks, certifies and searches the shipped sample, in a temporary service."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from numpy.typing import NDArray

from isosketch import sample
from isosketch.batch import Dense
from isosketch.certificates.signature import verify_signature
from isosketch.cli.jobs import exit_on_signals
from isosketch.cli.terminal import facts, note, outline, say
from isosketch.cli.views import show_byte_curves, show_certificate
from isosketch.client import Client
from isosketch.errors import Unavailable, VerificationFailed
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.wire import little_endian

_RECALL = 0.9
_SEED = 42
_QUERIES = 100
_BATCH_SIZES = (1, 7, 64, 200)
_READY = "isosketch is ready on "
_STOP_SECONDS = 60


def run() -> None:
    vectors = sample.load()
    note("Starting a temporary service. The first start compiles its kernels, which can take a minute.")
    # An explicit transport ignores the proxy variables, which must not apply to a service on loopback.
    with _temporary_service() as url, Client(url, api_key="", transport=httpx.HTTPTransport()) as client:
        say(f"Finding the fewest bytes that keep recall@10 of {_RECALL} on {len(vectors):,} real embeddings:")
        say()
        calibration = client.calibrate(
            vectors, recall=_RECALL, output_type="auto", metric="cosine", seed=_SEED
        )
        show_byte_curves(calibration)
        projection = client.create(calibration)
        projector, codes = Projector(projection.spec), client.project(projection, vectors)
        say(
            f"A vector takes {codes[0].nbytes} bytes in place of {vectors[0].nbytes:,}, which is "
            f"{vectors.nbytes / codes.nbytes:.1f} times smaller: {outline(projection.spec)}."
        )
        say("Three parties encode the vectors from that spec. These are the SHA-256 digests of the codes:")
        say()
        digest = compare(
            {
                "client 1: one binary batch": codes,
                "client 2: JSON, shuffled batches": _project_shuffled(url, projector.spec, vectors),
                "this process, with no service": projector.project(vectors),
            }
        )
        certificate = client.certify(projection, vectors, recall=_RECALL)
        verify_signature(certificate, client.public_keys())
    if certificate.output_sha256 != digest:
        raise VerificationFailed(f"the certificate describes other sketches: {certificate.output_sha256}")
    say("The bytes are identical. The service signed this certificate for them:")
    say()
    show_certificate(certificate)
    say()
    reads = projector.search(vectors[:_QUERIES], codes, k=10, originals=vectors).reads / _QUERIES
    say(f"With these codes, a search reads only {reads:.0f} originals to find a query's exact top 10.")
    say("No vector store scans these codes by itself; `isosketch search` and `Projector.search` do.")
    say("Next: run `isosketch serve`, and open its address to try your own vectors.")


def compare(sketches: Mapping[str, NDArray[Any]]) -> str:
    """Print the digest of each set of sketches. Return it if they all agree, and raise otherwise."""
    digests = {party: sha256(little_endian(rows).data).hexdigest() for party, rows in sketches.items()}
    facts((party, digest[:32] + "…") for party, digest in digests.items())
    say()
    first, *others = digests.values()
    if any(other != first for other in others):
        raise VerificationFailed("the same vectors gave different bytes; this installation is faulty")
    return first


def _project_shuffled(url: str, spec: Spec, vectors: Dense) -> NDArray[Any]:
    """Project as another team would: over plain HTTP, sharing only the spec with the first client."""
    waiting = np.random.default_rng().permutation(len(vectors))
    with httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
        projection = http.post("/v1/projections", json=spec.to_dict()).raise_for_status().json()
        sketches = np.empty((len(vectors), spec.codec.width), spec.codec.dtype)
        sizes = itertools.cycle(_BATCH_SIZES)
        while len(waiting):
            rows, waiting = np.split(waiting, [next(sizes)])
            body = {"vectors": vectors[rows].tolist()}
            response = http.post(f"/v1/projections/{projection['id']}/project", json=body)
            sketches[rows] = response.raise_for_status().json()["vectors"]
    return sketches


@contextmanager
def _temporary_service() -> Iterator[str]:
    """Start ``isosketch serve`` and yield its address."""
    # The user's settings are left out, because they could name a Redis that is in real use.
    environment = {key: text for key, text in os.environ.items() if not key.upper().startswith("ISOSKETCH_")}
    with exit_on_signals(), tempfile.TemporaryDirectory(prefix="isosketch-demo-") as directory:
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
