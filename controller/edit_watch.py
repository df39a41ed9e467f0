"""Saying when the site file on disk is not the one in force, since the next restart or training would read it."""

import asyncio

from controller.alarms import Alarms
from controller.settings import DaemonTables
from policies.errors import InputError
from policies.readers.files.encoding import read_text
from policies.readers.site_file import SiteFile


class EditWatch:
    def __init__(self, running: SiteFile, alarms: Alarms) -> None:
        self._running, self._alarms = running, alarms
        self._differed = False  # at the last look

    async def look(self) -> None:
        """An alarm takes two looks in a row, which leaves a person time to finish an edit and reload."""
        bad = edited = None
        try:
            if await asyncio.to_thread(_is_edited, self._running):
                edited = f"{self._running.path} has an edit that is not in force; run `gridkeel reload`, or undo it"
        except InputError as error:
            mistake = str(error).partition("\n")[0]
            bad = f"{mistake}. The daemon runs on with its earlier settings, but could not restart"
        self._alarms.set("site_file_bad", bad if self._differed else None)
        self._alarms.set("site_file_edited", edited if self._differed else None)
        self._differed = bool(bad or edited)


def _is_edited(running: SiteFile) -> bool:
    """Comments and layout do not count. Raises InputError if the file on disk is missing or has a mistake."""
    if read_text(running.path, []) == running.text:
        return False
    file = SiteFile.read(running.path)
    DaemonTables(file).validate()
    return not file.has_settings_of(running)
