"""Where limits come from. Each source keeps its last word, and falls to its failsafe when no further word comes."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from controller.children import ChildFailure, ask_child
from controller.clock import Clock
from controller.feeds.place import FeedPlace
from controller.limits.config import LimitInput
from controller.limits.messages import MAX_BYTES, limits_in
from drivers.config import MqttConfig
from drivers.contacts import GpioContact, ModbusContact, is_on_in
from drivers.errors import DeviceConfigError, LinkError, RefusedError
from drivers.modbus.link import Endpoint, ModbusLink
from drivers.mqtt.connection import MqttConnection
from drivers.source import Backoff
from drivers.text_files import read_secret
from policies.contract.limits import TimedLimit
from policies.errors import InputError
from policies.readers.feeds.config import FeedConfig, feed_configs
from policies.readers.site_file import SiteFile

_SERVER_TIMEOUT_S = 120.0  # for a token and a few pages of events, from a slow server
_LONGEST_RETRY_S = 4.0  # a dead module must not take up a shared bus, and one that is back must be heard within 10 s
_FAILSAFE_WORDS = {
    "limit": "the failsafe limit holds",
    "keep": "its last limits stand until they end",
    "lift": "its limits are lifted",
}


class Source:
    """One that is only told things, as through the API. Without `config` it has no failsafe, and is never silent."""

    def __init__(self, name: str, config: LimitInput | None, clock: Clock) -> None:
        self.name, self.config, self._clock = name, config, clock
        self.said: tuple[TimedLimit, ...] = ()
        self.is_silent = False
        self.trouble: str | None = None  # why the last attempt to hear it failed
        self._heard_s = clock.monotonic_s()

    def hear(self, limits: Iterable[TimedLimit]) -> None:
        """These replace all that it has said before."""
        self.said, self.is_silent, self.trouble = tuple(limits), False, None
        self._heard_s = self._clock.monotonic_s()

    def hear_contact(self, is_on: bool) -> None:
        assert self.config
        is_active = is_on == (self.config.limits_when == "on")
        self.hear([TimedLimit(self.name, *self.config.powers_kw)] if is_active else [])

    def limits(self, least_silence_s: float) -> tuple[TimedLimit, ...]:
        """Those in force and those to come."""
        if (config := self.config) is None:
            return self.said
        self.is_silent |= self._clock.monotonic_s() - self._heard_s > max(config.silence_s, least_silence_s)
        if not self.is_silent or config.when_silent == "keep":
            return self.said
        failsafe = TimedLimit(f"{self.name} (failsafe)", *config.powers_kw)
        return (failsafe, *self.said) if config.when_silent == "limit" else ()

    @property
    def silence(self) -> str | None:
        """The text of its alarm."""
        if not (self.is_silent and self.config):
            return None
        return f"{self.trouble or 'nothing is heard from it'}; {_FAILSAFE_WORDS[self.config.when_silent]}"

    @property
    def refusal(self) -> str | None:
        """What it has sent that could not be used, for an alarm."""
        return None

    async def poll(self) -> None:
        """Called in the background in each cycle, unless the last call is still under way."""

    def close(self) -> None:
        pass


class _Contact(Protocol):
    async def is_on(self) -> bool: ...

    def close(self) -> None: ...


class WiredSource(Source):
    """A contact on Modbus or on a GPIO line."""

    def __init__(self, config: LimitInput, clock: Clock, contact: _Contact) -> None:
        super().__init__(config.name, config, clock)
        self._contact, self._backoff = contact, Backoff(clock.monotonic_s, _LONGEST_RETRY_S)

    async def poll(self) -> None:
        if self._backoff.waiting:
            return
        try:
            self.hear_contact(await self._contact.is_on())
        except (LinkError, RefusedError) as error:
            self.trouble = str(error)
            self._backoff.failed()

    def close(self) -> None:
        self._contact.close()


class MqttSource(Source):
    """A topic that gives either a contact's state or the limits themselves."""

    def __init__(self, config: LimitInput, clock: Clock, broker: MqttConnection) -> None:
        super().__init__(config.name, config, clock)
        self._input, self._broker = config, broker
        self._refusal: str | None = None
        self._newest: tuple[bytes, bool] | None = None  # only this is parsed, so that a flood costs little
        self._understood_in_session: int | None = None
        broker.listen(config.mqtt.topic if config.mqtt else str(config.topic), self._on_message)

    @property
    def refusal(self) -> str | None:
        return self._refusal

    async def poll(self) -> None:
        try:
            await self._broker.service()
        except LinkError as error:
            self.trouble = str(error)
        else:
            self.trouble = None
        if newest := self._newest:
            self._newest = None
            self._take(*newest)
        elif self._input.on_change and self._broker.connected and self._understood_in_session == self._broker.session:
            self.hear(self.said)

    def close(self) -> None:
        self._broker.close()

    def _on_message(self, _topic: str, payload: bytes, is_replay: bool) -> None:
        self._newest = payload[: MAX_BYTES + 1], is_replay

    def _take(self, payload: bytes, is_replay: bool) -> None:
        try:
            if self._input.mqtt is None:
                self.hear(limits_in(payload, self.name, self._clock.wall_s(), is_replay))
            elif (is_on := is_on_in(payload, self._input.mqtt.key)) is None:
                raise InputError("the message says neither on nor off; check key")
            else:
                self.hear_contact(is_on)
        except InputError as error:
            self._refusal, self._understood_in_session = str(error), None
        else:
            self._refusal, self._understood_in_session = None, self._broker.session


class OpenAdrSource(Source):
    """A server that a child process asks. The child also files its prices and events with the site's other feeds."""

    def __init__(self, config: LimitInput, clock: Clock, place: FeedPlace, feeds: Sequence[FeedConfig]) -> None:
        super().__init__(config.name, config, clock)
        assert config.openadr
        self.on_new_feeds: Callable[[], None] | None = None
        self._poll_s, self._due_s = config.openadr.poll_s, -math.inf
        self._refusal: str | None = None
        self._job = {
            "server": config.openadr.model_dump(mode="json", exclude_none=True),
            "place": place.texts(),
            "feeds": [each.model_dump(mode="json", exclude_unset=True) for each in feeds if each.openadr == self.name],
            "token": None,
            "filed": "",  # a digest of what the last child filed
        }

    @property
    def refusal(self) -> str | None:
        return self._refusal

    async def poll(self) -> None:
        if self._clock.monotonic_s() < self._due_s:
            return
        self._due_s = self._clock.monotonic_s() + self._poll_s
        job = json.dumps(self._job | {"now_s": int(self._clock.wall_s())}).encode()
        answer = await ask_child("controller.limits.openadr.child", [], job, _SERVER_TIMEOUT_S)
        if isinstance(answer, ChildFailure):
            self.trouble = answer.reason
            return
        news = json.loads(answer)
        limits = tuple(TimedLimit(self.name, **each) for each in news["limits"])
        self._refusal, has_new_feeds = news["problem"], news["filed"] != self._job["filed"]
        self._job |= {"token": news["token"], "filed": news["filed"]}
        if news["lacks_limits"]:  # what could not be read may be a limit, so nothing is lifted
            self.said, self.trouble = tuple(dict.fromkeys(self.said + limits)), news["problem"]
        else:
            self.hear(limits)
        if has_new_feeds and self.on_new_feeds:
            self.on_new_feeds()


def sources_of(
    file: SiteFile,
    inputs: Sequence[LimitInput],
    mqtt: MqttConfig | None,
    clock: Clock,
    link_to: Callable[[Endpoint], ModbusLink],
) -> list[Source]:
    """Raises InputError. Nothing is contacted until a source is polled."""
    folder = file.path.parent

    def source_of(config: LimitInput) -> Source:
        if config.modbus:
            return WiredSource(config, clock, ModbusContact(config.modbus, link_to))
        if config.gpio:
            return WiredSource(config, clock, GpioContact(config.gpio))
        if config.openadr:
            if config.openadr.client_secret_file:
                read_secret(folder / config.openadr.client_secret_file, "client_secret_file", "secret")
            return OpenAdrSource(config, clock, FeedPlace.of(file), feed_configs(file))
        if mqtt and not config.api:
            return MqttSource(config, clock, MqttConnection(mqtt, folder, clock.monotonic_s))
        return Source(config.name, config, clock)

    sources = []
    for index, config in enumerate(inputs):
        try:
            sources.append(source_of(config))
        except DeviceConfigError as error:
            raise file.error(("limit_input", index), str(error)) from None
    return sources
