"""The limits of the grid connection."""

import math

from pydantic import Field

from policies.site.section import Section


class Grid(Section):
    max_import_kw: float = Field(default=math.inf, gt=0)
    max_export_kw: float = Field(default=math.inf, ge=0)
