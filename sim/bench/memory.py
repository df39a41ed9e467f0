"""The memory of a command that forks workers, from Linux's /proc.

Adding up what each process holds would count the pages that they share several times. Linux's proportional figure
would count too little, because it also divides a library among the unrelated programs that have it loaded.
"""

import re
from collections import Counter
from pathlib import Path

_MAPPING = re.compile(r"^(\w+-\w+) .*?^Rss: +(\d+).*?^Anonymous: +(\d+)", re.MULTILINE | re.DOTALL)


def family_kb(pid: int) -> int:
    """What a process and its children hold now, but no less than the most that one of them has held."""
    family = [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]
    files_kb: Counter[str] = Counter()  # by address, which a fork keeps: the most that any of them has loaded
    for each in family:
        mappings = _MAPPING.findall(_read(each, "smaps"))
        files_kb |= Counter({address: int(resident) - int(data) for address, resident, data in mappings})
    data_kb = sum(_kb(each, "smaps_rollup", "Pss_Anon") for each in family)  # only a fork shares these pages
    return max(data_kb + files_kb.total(), *(_kb(each, "status", "VmHWM") for each in family))


def _kb(pid: int, file: str, name: str) -> int:
    return sum(map(int, re.findall(rf"^{name}:\s*(\d+) kB", _read(pid, file), re.MULTILINE)))


def _read(pid: int, file: str) -> str:
    """Nothing for a process that has ended. It stays among the children until its parent waits for it."""
    try:
        return Path(f"/proc/{pid}/{file}").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return ""
