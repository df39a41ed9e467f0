"""Public holidays. The `holidays` library runs once, in a child process, so that the daemon never holds it."""

import json
import re
import subprocess
import sys
from difflib import get_close_matches
from functools import cache
from pathlib import Path

from policies.errors import RunError

_LISTER = Path(__file__).with_name("_list_holidays.py")


@cache
def public_holidays(region: str) -> dict[int, str]:
    """Names by day since 1970, for a region like "DE" or "DE-BY". Raises ValueError for an unknown one."""
    if not re.fullmatch(r"[A-Z]{2}(-\w[\w ]{0,30})?", region):
        raise ValueError(f'{region!r} is not a region; write the ISO code in capitals, like "NO", "DE-BY" or "US-CA"')
    try:
        listed = subprocess.run([sys.executable, "-P", _LISTER, region], capture_output=True, check=True, timeout=120)
    except (OSError, subprocess.SubprocessError) as error:
        raise RunError(f"the public holidays of {region} could not be listed: {error}") from error
    answer = json.loads(listed.stdout)
    if "regions" in answer:
        country = region[:2]
        known = [name for name in answer["regions"] if name.startswith(country)]
        choices = known or get_close_matches(country, answer["regions"], 5, 0.5)
        raise ValueError(f"no holidays are known for {region!r}; choose from {', '.join(choices) or 'the ISO codes'}")
    return {int(day): name for day, name in answer["days"].items()}
