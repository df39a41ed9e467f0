"""Small text files as editors save them."""

import codecs
from pathlib import Path

from drivers.errors import DeviceConfigError

_MAX_SECRET_KB = 4
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # it begins like UTF-16's mark
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_kb: int) -> str:
    """With plain line ends. Raises OSError or ValueError, which never quote the file. An encoding is not guessed."""
    if not path.is_file():
        raise FileNotFoundError("no such file")
    if path.stat().st_size > 1024 * max_kb:
        raise ValueError(f"larger than {max_kb} kB" if max_kb < 1024 else f"larger than {max_kb // 1024} MB")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not Unicode text; save the file as UTF-8") from None


def read_secret(path: Path, key: str, what: str) -> str:
    """The one line of a file that the site file names under `key`. Its DeviceConfigError never quotes the file."""
    try:
        lines = [line for line in read_text(path, _MAX_SECRET_KB).splitlines() if line.strip()]
        if len(lines) != 1:
            raise ValueError(f"should hold the {what} alone, on one line")
    except (OSError, ValueError) as error:
        raise DeviceConfigError(f"{key} {path}: {getattr(error, 'strerror', None) or error}") from None
    return lines[0]
