"""Published results, reproduced. Each module or package here defines `STUDY`, and is found by its name."""

import importlib
import pkgutil
from difflib import get_close_matches

from policies.errors import InputError
from sim.studies._frame import Findings as Findings
from sim.studies._frame import Result as Result
from sim.studies._frame import Study as Study
from sim.studies._frame import StudyRequest as StudyRequest


def study_names() -> list[str]:
    return sorted(found.name for found in pkgutil.iter_modules(__path__) if not found.name.startswith("_"))


def find_study(name: str) -> Study:
    if name not in study_names():
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name.lower(), study_names(), 1))
        raise InputError(f"there is no study {name!r}.{hint} The studies are: {', '.join(study_names())}")
    study: Study = importlib.import_module(f"{__name__}.{name}").STUDY
    return study
