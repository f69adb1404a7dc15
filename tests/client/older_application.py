"""A program that uses every part of the light client. It takes the service's URL, and prints a digest."""

import asyncio
import hashlib
import importlib
import pickle
import pydoc
import sys

import numpy as np

import isosketch
from isosketch import errors, sample


def message(kind, call):
    try:
        call()
    except kind as error:
        return str(error)
    raise AssertionError(f"no {kind.__name__} was raised")


async def project_with_asyncio(ref):
    async with isosketch.AsyncClient(sys.argv[1]) as client:
        return await client.project(ref, rows)


rows = sample.load()[:200]
with isosketch.Client(sys.argv[1]) as client:
    projection = client.create(input_dim=384, output_dim=32, seed=5)
    sketches = client.project(projection, rows)
    client.set_name("older-application", projection)
    assert client.get_name("older-application").projection_id == projection.id
    assert projection in client.projections()
    assert client.status().redis == "up"
    assert asyncio.run(project_with_asyncio("older-application")).tobytes() == sketches.tobytes()
    assert client.project(projection, rows.astype(float).tolist()).tobytes() == sketches.tobytes()
    assert pickle.loads(pickle.dumps(projection)) == projection

    for output_type in ("float16", "int8", "bits", "trellis"):
        coded = client.create(input_dim=384, output_dim=64, metric="cosine", seed=5, output_type=output_type)
        estimates = client.distances(coded, rows[:3], client.project(coded, rows[::20]))
        assert estimates.estimate[0].argmin() == 0

    keys = client.public_keys()
    for certificate in (
        client.certify(projection, rows, eps=0.1, format=1),
        client.certify(projection, rows, eps=0.1, all_pairs_limit=100),
        client.certify_corpus(
            projection, np.split(rows, 100), eps=0.1
        ),  # Above joserfc 1.4's own size limit.
    ):
        assert isosketch.verify_certificate(certificate.jws, keys).certificate.verdict == "violated"
        assert client.certificate(certificate.id) == certificate
        changed = certificate.to_dict() | {"verdict": "holds"}
        assert message(errors.VerificationFailed, lambda: isosketch.verify_certificate(changed, keys))  # noqa: B023

    assert client.plan(n_points=1e6, eps=0.5).plans[0].output_dim > 100
    calibration = client.calibrate(rows[:, :16], recall=0.3)
    assert "row_bytes" not in calibration.to_dict()
    assert client.create(calibration).spec == calibration.spec
    assert client.fit("pca", rows[:, :16], output_dim=2).spec["method"] == "pca"
    assert client.reconstruct(projection, sketches[:2]).vectors.shape == (2, 384)
    assert "row 0, column 1" in message(
        errors.InvalidBatch, lambda: client.project(projection, [0, np.nan] * 192)
    )
    assert "option 'eps'" in message(errors.InvalidOption, lambda: client.certify(projection, rows, eps=2))

    sparse = [{"indices": list(range(384)), "values": rows[0].tolist()}]
    if importlib.util.find_spec("scipy"):
        assert client.project(projection, sparse).tobytes() == sketches[0].tobytes()
    else:
        assert "pip install scipy" in message(ImportError, lambda: client.project(projection, sparse))

    for needs_engine in (
        lambda: isosketch.Projector,
        lambda: isosketch.read_vectors,
        lambda: exec("from isosketch import sklearn"),
        lambda: importlib.import_module("isosketch.__main__"),
        lambda: client.local(projection),
        lambda: client.certify(projection, rows, signed=False),
        lambda: isosketch.verify_certificate(certificate, keys, rows),
    ):
        assert "Install the full isosketch package" in message(ImportError, needs_engine)

assert "AsyncClient" in pydoc.render_doc(isosketch)
print(hashlib.sha256(sketches).hexdigest())
