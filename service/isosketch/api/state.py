"""The state of one worker, from its start to its end."""

import asyncio
import gc
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from isosketch.analysis.measuring.winograd import inner_products
from isosketch.analysis.width import mean_width
from isosketch.api import telemetry
from isosketch.api.access import Access
from isosketch.api.limits.admission import Admission
from isosketch.api.limits.cache import ProjectorCache
from isosketch.api.settings import Settings
from isosketch.batch import Batch, as_batch
from isosketch.certificates.issue import certify
from isosketch.errors import InvalidOption, Unavailable
from isosketch.formats import bodies
from isosketch.models.certificate import CertifyOptions
from isosketch.registry import Registry, SigningKeys, open_registry
from isosketch.sketch import selftest
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

log = logging.getLogger(__name__)

_POLL_SECONDS = 1


class AppState:
    def __init__(self, settings: Settings, registry: Registry, keys_required: bool) -> None:
        self.settings = settings
        self.registry = registry
        self.access = Access(registry, settings.auth_grace_seconds, keys_required)
        self.admission = Admission(
            settings.max_bytes_in_flight,
            settings.max_work_seconds,
            settings.threads_per_lane,
            settings.max_queue_seconds,
        )
        self.cache = ProjectorCache(settings.cache_bytes, self.admission)
        self._signing_keys: SigningKeys | None = None

    async def signing_keys(self) -> SigningKeys:
        """Read afresh, so that every replica follows a rotation at once."""
        try:
            self._signing_keys = await self.registry.signing_keys.load()
        except InvalidOption as error:
            # A mounted key that has gone bad is the operator's to mend, and its path is not the caller's.
            log.error("%s", error)
            raise Unavailable("the signing key cannot be read", retry_after=5) from None
        return self._signing_keys

    async def public_keys(self) -> dict[str, Any]:
        """The last ones seen if Redis is away, so that others can still verify."""
        try:
            return (await self.signing_keys()).jwks
        except Unavailable:
            if self._signing_keys is None:
                raise
            return self._signing_keys.jwks

    def publish_gauges(self) -> None:
        telemetry.redis_up.set(self.access.redis_up)
        telemetry.bytes_in_flight.set(self.admission.nbytes)
        telemetry.cache_bytes.set(self.cache.nbytes)
        for lane in self.admission.lanes:
            telemetry.jobs_in_flight.labels(lane.name).set(lane.jobs)

    async def keep_current(self) -> None:
        while True:
            self.publish_gauges()
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await self.access.poll()
            except Exception:
                # If this loop ended, a revoked key would work for ever.
                log.exception("could not poll Redis")


def _prepare_process() -> None:
    # Requests are what runs in parallel; a BLAS pool under each would only fight them for the cores.
    threadpool_limits(1)
    # How long the event loop may wait for the GIL, several times a request, behind a thread running Python.
    sys.setswitchinterval(0.0005)
    selftest.check_known_answers()
    bodies.warm_up()
    warm_up_analysis()


@asynccontextmanager
async def running(settings: Settings, keys_required: bool) -> AsyncIterator[AppState]:
    """Raises, so that the worker never listens, if this machine does not give the format's bytes."""
    _prepare_process()
    async with open_registry(settings) as registry:
        service = AppState(settings, registry, keys_required)
        await service.access.poll()
        with suppress(Unavailable):
            await service.signing_keys()
        # What exists now lives as long as the process; full collections need not walk it again.
        gc.freeze()
        poller = asyncio.create_task(service.keep_current())
        try:
            yield service
        finally:
            poller.cancel()
            service.admission.close()


def warm_up_analysis() -> None:
    """Certify a few rows of each kind that has loops of its own."""
    dense = np.eye(3, 32, dtype=np.float32)
    batches: list[Batch] = [dense, as_batch(csr_array(dense))]
    for batch, output_type in zip(batches, ("float32", "float16"), strict=True):
        spec = Spec.parse(
            {"family": "rademacher", "input_dim": 32, "output_dim": 8, "output_type": output_type}
        )
        projector = Projector(spec)
        certify(projector, batch, projector.project(batch), CertifyOptions(neighbors=1))
    mean_width(dense)
    block = np.zeros((256, 256))
    inner_products(block, block)
