"""Reading the site file."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from policies.errors import InputError
from policies.site.model import Site

_Model = TypeVar("_Model")
_DAEMON_SECTIONS = ("device", "daemon", "mqtt", "web", "feed")


@dataclass(frozen=True)
class SiteFile:
    path: Path
    site: Site
    _tables: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "SiteFile":
        try:
            tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
            own = {name: table for name, table in tables.items() if name not in ("site", *_DAEMON_SECTIONS)}
            return cls(path, Site.model_validate(tables.get("site", {}) | own), tables)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: {error}") from error

    def section(self, name: str, model: type[_Model], missing: Any = None) -> _Model:
        """Validate a section that another package defines; `missing` stands in when it is left out (default: {})."""
        try:
            return TypeAdapter(model).validate_python(self._tables.get(name, {} if missing is None else missing))
        except ValidationError as error:
            raise InputError(f"{self.path}: [{name}]: {error}") from error

    @property
    def state_dir(self) -> Path:
        """Where the daemon's store and the policy file live."""
        return self.path.parent / str(self._tables.get("daemon", {}).get("state_dir", f"{self.path.stem}.state"))

    @property
    def policy_path(self) -> Path:
        return self.state_dir / "policy.gkp"

    @property
    def store_path(self) -> Path:
        return self.state_dir / "store.sqlite"
