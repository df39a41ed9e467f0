"""Reading the store from any thread or process, whether or not the daemon runs."""

import json
from collections.abc import Iterator
from pathlib import Path

from controller.alarms import Alarm
from controller.store.schema import EPOCH_COLUMNS, Epoch
from policies.history.record import reading_store

ALARMS_KEY = "alarms"
PEAKS_KEY = "peaks"


class StoreReader:
    """Each call raises InputError if the store is missing, damaged or too new."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def epochs(self, since_s: float = 0, until_s: float = 2**62) -> list[Epoch]:
        return list(self.each_epoch(since_s, until_s))

    def each_epoch(self, since_s: float = 0, until_s: float = 2**62) -> Iterator[Epoch]:
        """Those that start in [since_s, until_s), in order."""
        query = f"SELECT {', '.join(EPOCH_COLUMNS)} FROM epochs WHERE start_s >= ? AND start_s < ? ORDER BY start_s"
        with reading_store(self._path) as connection:
            yield from (Epoch(*row) for row in connection.execute(query, (since_s, until_s)))

    def recall(self, key: str) -> str | None:
        with reading_store(self._path) as connection:
            row = connection.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return str(row[0]) if row else None

    def peaks_kw(self) -> dict[str, float]:
        """Each demand window's running peak when the last epoch closed."""
        return dict(json.loads(self.recall(PEAKS_KEY) or "{}").get("peaks_kw", {}))

    def alarms(self) -> list[Alarm]:
        """Those that stood when the daemon last wrote."""
        return [Alarm(**alarm) for alarm in json.loads(self.recall(ALARMS_KEY) or "[]")]
