"""An MQTT broker inside the process, so that the simulator needs no services."""

import logging
import socket
from typing import Any, Protocol

from sim.standins.modbus_server import LOOPBACK


class Broker(Protocol):
    """It listens on loopback, and comes back on the same port after a stop."""

    port: int

    async def start(self) -> None: ...

    async def stop(self) -> None: ...


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


class EmbeddedBroker:
    def __init__(self, port: int = 0) -> None:
        self.port = port or free_port()
        self._broker: Any = None

    async def start(self) -> None:
        try:
            from amqtt.broker import Broker
            from amqtt.errors import BrokerError
        except ImportError:
            raise OSError("the embedded MQTT broker needs amqtt: install gridkeel[demo]") from None
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        listener = {"type": "tcp", "bind": f"{LOOPBACK}:{self.port}"}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        broker = Broker({"listeners": {"default": listener}, "plugins": plugins})
        try:
            await broker.start()
        except BrokerError:
            raise OSError(f"cannot listen on {LOOPBACK}:{self.port}; is the port in use?") from None
        self._broker = broker

    async def stop(self) -> None:
        broker, self._broker = self._broker, None
        if broker:
            await broker.shutdown()
