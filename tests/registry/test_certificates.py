import time

import pytest

from isosketch import errors
from tests.support.redis import eventually
from tests.support.registry import registry_at

pytestmark = pytest.mark.anyio

CERTIFICATE = {"id": "crt_1", "verdict": None, "measured": {"min_ratio": 0.1 + 0.2, "tiny": 5e-324}}


async def test_a_certificate_comes_back_exactly_and_only_to_its_team(registry):
    await registry.certificates.put("a", CERTIFICATE)
    assert await registry.certificates.get("a", "crt_1") == CERTIFICATE
    for team, certificate_id in [("b", "crt_1"), ("b", "../a/crt_1"), ("a", "crt_2"), ("a", "\ud800")]:
        with pytest.raises(errors.NotFound):
            await registry.certificates.get(team, certificate_id)


async def test_a_certificate_copied_under_another_id_is_refused(registry, server):
    await registry.certificates.put("a", CERTIFICATE)
    server.client.copy("{isosketch}:certificate/a/crt_1", "{isosketch}:certificate/a/crt_2")
    with pytest.raises(errors.DamagedRecord):
        await registry.certificates.get("a", "crt_2")


async def test_the_quota_refuses_a_further_certificate_but_not_a_known_one(server):
    async with registry_at(server.url, quota_certificates=1) as registry:
        for team in ("a", "a", "b"):
            await registry.certificates.put(team, CERTIFICATE)
        with pytest.raises(errors.QuotaExceeded, match="1 certificates"):
            await registry.certificates.put("a", {"id": "crt_2"})


async def test_an_expired_certificate_is_gone_and_frees_its_place(server):
    async with registry_at(server.url, quota_certificates=1, certificate_ttl=1) as registry:
        await registry.certificates.put("a", CERTIFICATE)
        eventually(lambda: not server.client.exists("{isosketch}:certificate/a/crt_1"))
        with pytest.raises(errors.NotFound, match="expired"):
            await registry.certificates.get("a", "crt_1")
        await registry.certificates.put("a", {"id": "crt_2"})
        assert server.client.zrange("{isosketch}:certificates/a", 0, -1) == [b"crt_2"]


async def test_pages_list_each_certificate_of_the_team_once_and_the_newest_first(registry):
    start = int(time.time()) + 1000
    for number in range(11):
        await registry.certificates.restore("a", {"id": f"crt_{number:02}"}, start + 100 * (number // 5))
    await registry.certificates.put("b", CERTIFICATE)
    pages = [await registry.certificates.list("a", limit=3)]
    while pages[-1].next_cursor:
        pages.append(await registry.certificates.list("a", pages[-1].next_cursor, 3))
    listed = [found for page in pages for found, _ in page.items]
    assert listed == [f"crt_{number:02}" for number in reversed(range(11))]
    assert [len(page.items) for page in pages] == [3, 3, 3, 2]
    with pytest.raises(errors.InvalidOption, match="not a cursor"):
        await registry.certificates.list("a", "nonsense")
