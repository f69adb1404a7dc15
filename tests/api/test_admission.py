import asyncio

import pytest

from isosketch.api.limits.admission import MIN_QUEUE_JOBS, SECOND, Lane
from isosketch.errors import Overloaded


def test_a_team_that_fills_a_lane_neither_shuts_out_another_nor_makes_it_wait_for_its_backlog():
    lane, order = Lane("medium", 0, threads=1, queue_seconds=2), []

    async def job(team, may_finish):
        lane.admit(60 * SECOND, team)
        with lane.holding(60 * SECOND, team) as turn:
            await turn()
            order.append(team)
            await may_finish.wait()

    async def crowd():
        may_finish = asyncio.Event()
        jobs = [
            asyncio.create_task(job(team, may_finish))
            for team in ["busy"] * MIN_QUEUE_JOBS + ["quiet", "gone"]
        ]
        await asyncio.sleep(0)
        for team in ("busy", "quiet"):
            with pytest.raises(Overloaded):
                lane.admit(60 * SECOND, team)
        jobs.pop().cancel()
        may_finish.set()
        await asyncio.gather(*jobs)

    asyncio.run(crowd())
    assert order == ["busy", "quiet"] + ["busy"] * (MIN_QUEUE_JOBS - 1)
    assert lane.jobs == 0
