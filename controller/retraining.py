"""Running `train-policy` from the daemon. The daemon then picks the new policy file up as it does any other."""

import asyncio
import math
from datetime import datetime

import structlog

from controller.children import ChildFailure, run_child
from controller.clock import Clock
from policies.errors import InputError
from policies.readers.site_file import SiteFile
from policies.site.calendar import HOUR_S

log = structlog.get_logger()

_TIMEOUT_S = HOUR_S  # only a trainer that hangs takes this long
_RETRY_S = HOUR_S  # the usual cause of a failure is too little history, which mends slowly


class Trainer:
    def __init__(self, site_file: SiteFile, clock: Clock) -> None:
        self._site_file, self._clock = site_file, clock
        self._turn = asyncio.Lock()  # a gateway has memory for one trainer
        self._tried_at_s = -math.inf

    async def train(self, at_s: int) -> ChildFailure | None:
        at = datetime.fromtimestamp(at_s, self._site_file.site.zone).isoformat()
        async with self._turn:
            return await run_child("policies.cli", ["--at", at, "--", str(self._site_file.path)], b"", _TIMEOUT_S)

    async def mend(self, is_disowned: bool) -> None:
        """Replace a policy that was made for other settings."""
        if not is_disowned or self._clock.monotonic_s() - self._tried_at_s < _RETRY_S:
            return
        self._tried_at_s = self._clock.monotonic_s()
        if not await asyncio.to_thread(self._is_in_force):  # the trainer would make one more policy for that edit
            log.warning("the site file has an edit that is not in force; run `gridkeel reload`")
            return
        log.info("retraining for the edited site file")
        if failure := await self.train(self._site_file.site.epoch_start_s(self._clock.wall_s())):
            log.warning("retraining failed, and will be tried again in an hour", reason=failure.reason)

    def _is_in_force(self) -> bool:
        """Whether the site file on disk, which the trainer reads, is the one that the daemon runs."""
        try:
            return SiteFile.read(self._site_file.path).has_settings_of(self._site_file)
        except InputError:
            return False
