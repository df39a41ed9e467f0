import asyncio

from controller.alarms import Alarms
from controller.jobs import Jobs, every


def test_a_job_beside_the_loop_keeps_nobody_waiting_runs_once_at_a_time_and_reports_its_failure():
    async def scenario():
        alarms, release, started = Alarms(lambda: 0.0), asyncio.Event(), []

        async def slow():
            started.append(asyncio.current_task())
            await release.wait()
            release.clear()
            raise ValueError("broken")

        jobs = Jobs(alarms)
        jobs.add("slow", slow, every(10), wait=False)
        for wall_s in (0, 10, 20):
            await jobs.run(wall_s)
            await asyncio.sleep(0)
        (first,) = started
        release.set()
        await first
        assert "job_failed:slow" in alarms

        await jobs.run(30)
        await asyncio.sleep(0)
        await jobs.close()
        assert started[1].cancelled()

    asyncio.run(scenario())
