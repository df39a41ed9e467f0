"""Accepting an edited site file only if a daemon could start with it."""

import asyncio

from controller.alarms import Alarms
from controller.alerts.destinations import alert_destinations
from controller.daemon import Daemon
from controller.feeds.service import FeedService
from controller.installation import Installation
from controller.limits.sources import sources_of
from controller.retraining import Trainer
from controller.serving.board import Board
from controller.serving.home_assistant.bridge import Bridge
from controller.systemd import Notifier
from drivers.capabilities import VolatileMemory
from policies.errors import InputError
from policies.readers.site_file import SiteFile


async def accept_reload(daemon: Daemon, running: SiteFile) -> None:
    """Raises InputError, and changes nothing, if the file has a mistake. No device is contacted."""
    if not daemon.can_reload:
        raise InputError("this daemon runs inside a simulation, and cannot reload")
    file = await asyncio.to_thread(SiteFile.read, running.path)
    if file.state_dir.resolve() != running.state_dir.resolve():
        raise file.error(("daemon", "state_dir"), "to change this, stop the daemon and move the folder")
    installation, memory = Installation.of(file), VolatileMemory()
    tables, alarms = installation.tables, Alarms(daemon.clock.wall_s)
    tables.validate()
    # Each part is built and dropped unstarted, because building reads the passwords and certificates that it names.
    alert_destinations(file, tables.alerts)
    FeedService(file, tables.feeds, tables.mqtt, daemon.clock, alarms, Trainer(file, daemon.clock))
    if tables.home_assistant.enabled and tables.mqtt:
        Bridge(daemon, file, Board(daemon, file, tables.daemon.cycle_s), tables.home_assistant, tables.mqtt)
    Notifier(installation.settings.cycle_s)  # refuses a cycle that is too long for the watchdog
    async with installation.equipment(daemon.clock, memory, read_only=daemon.shadow) as equipment:
        installation.control(equipment.offers, memory, alarms, daemon.shadow)
        installation.steered(equipment.assembly, daemon.clock, memory, daemon.shadow)
        sources_of(file, tables.limit_inputs, tables.mqtt, daemon.clock, equipment.assembly.link_to)
    daemon.next_site_file = file
