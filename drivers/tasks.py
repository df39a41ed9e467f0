"""Waiting for tasks that run beside the control loop, and ending them."""

import asyncio
from collections.abc import Collection, Iterable
from typing import Any

_GRACE_S = 0.003  # a moment for a busy device; in accelerated time its task would otherwise never get to run


async def wait_for_devices(
    started: Collection[asyncio.Task[None]], busy: Collection[asyncio.Task[None]], wait_s: float
) -> None:
    """Wait up to `wait_s` for the work that has just started, but hardly at all for a device still busy from before."""
    if started:
        await asyncio.wait(started, timeout=wait_s)
    if busy:
        await asyncio.wait(busy, timeout=min(wait_s, _GRACE_S))


async def end_tasks(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel them, and wait until they have ended, in whatever way."""
    ending = list(tasks)
    for task in ending:
        task.cancel()
    await asyncio.gather(*ending, return_exceptions=True)
