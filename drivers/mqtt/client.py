"""A paho client with the site file's credentials and TLS settings."""

import ssl
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from drivers.config import MqttConfig
from drivers.errors import DeviceConfigError
from drivers.text_files import read_text

_MAX_PASSWORD_BYTES = 4096


def configured_client(config: MqttConfig, folder: Path, version_5: bool = False) -> Client:
    """Not yet connected. Raises DeviceConfigError, whose message never holds a secret."""
    client = Client(
        CallbackAPIVersion.VERSION2, protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311
    )
    if config.username:
        client.username_pw_set(config.username, _password(config, folder))
    if config.tls:
        client.tls_set_context(_tls_context(config, folder))
    return client


def _password(config: MqttConfig, folder: Path) -> str | None:
    if config.password_file is None:
        return config.password.get_secret_value() if config.password else None
    path = folder / config.password_file
    try:
        if not path.is_file():
            raise ValueError("no such file")
        if path.stat().st_size > _MAX_PASSWORD_BYTES:
            raise ValueError(f"longer than {_MAX_PASSWORD_BYTES} bytes")
        lines = read_text(path).strip("\r\n").splitlines()
        if len(lines) != 1:
            raise ValueError("should hold the password alone, on one line")
    except (OSError, ValueError) as error:
        raise DeviceConfigError(f"mqtt.password_file {path}: {getattr(error, 'strerror', None) or error}") from None
    return lines[0]


def _tls_context(config: MqttConfig, folder: Path) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=config.ca_file and folder / config.ca_file)
        if config.cert_file:
            key = "cert_file"
            # With no password given, OpenSSL would wait on the terminal for that of an encrypted key.
            context.load_cert_chain(folder / config.cert_file, config.key_file and folder / config.key_file, "")
    except OSError as error:
        cause = "not PEM, or its key is encrypted or does not match" if isinstance(error, ssl.SSLError) else error
        raise DeviceConfigError(f"mqtt.{key} {folder / getattr(config, key)}: {cause}") from None
    return context
