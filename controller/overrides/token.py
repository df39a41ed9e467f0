"""The secret that any change over HTTP must carry. Whoever can read its file may override the daemon."""

import os
import re
import secrets
from pathlib import Path

from drivers.text_files import read_text
from policies.errors import InputError
from policies.readers.site_file import SiteFile

_MAX_FILE_KB = 2  # the longest token fits, even as UTF-16 and with blank lines
_TOKEN = re.compile(r"[\w.~+/=-]{16,256}", re.ASCII)


def token_path(file: SiteFile) -> Path:
    return file.state_dir / "token"


def read_token(file: SiteFile) -> str:
    """Raises InputError, whose message never quotes the file."""
    path = token_path(file)
    try:
        token = read_text(path, _MAX_FILE_KB).strip()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no token yet; `gridkeel run` makes one") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if not _TOKEN.fullmatch(token):
        raise InputError(f"{path}: a token is 16 to 256 letters, digits and -_.~+/=; delete the file to get a new one")
    return token


def ensure_token(file: SiteFile) -> str:
    """Make one if there is none, or if a full disk or a power cut left the file empty."""
    path = token_path(file)
    try:
        if not path.exists() or not path.stat().st_size:
            with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
                stream.write(f"{secrets.token_urlsafe(24)}\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return read_token(file)
