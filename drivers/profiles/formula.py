"""The only arithmetic that a profile can express: a sum of products, such as `import_kw - export_kw`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated

from pydantic import AfterValidator

_FACTOR = r"(?:[a-z_][a-z0-9_]*|[0-9]+(?:\.[0-9]+)?)"
_PRODUCT = rf"{_FACTOR}(?: *\* *{_FACTOR})*"
_SUM = re.compile(rf"-?{_PRODUCT}(?: *[-+] *{_PRODUCT})*")


@dataclass(frozen=True, slots=True)
class Formula:
    terms: tuple[tuple[float, tuple[str, ...]], ...]  # each is a coefficient and the names that it multiplies
    names: frozenset[str]

    def evaluate(self, look_up: Callable[[str], float | None]) -> float | None:
        """None if any name is unknown."""
        total = 0.0
        for product, names in self.terms:
            for name in names:
                if (value := look_up(name)) is None:
                    return None
                product *= value
            total += product
        return total


@cache
def parse_formula(text: str | float) -> Formula:
    if not isinstance(text, str):
        return Formula(((text, ()),), frozenset())
    if not _SUM.fullmatch(text.strip()):
        raise ValueError(f"{text!r} is not a sum of products of names and numbers, such as 'import_kw - export_kw'")
    terms = []
    for sign, product in re.findall(r"([-+]?)([^-+]+)", text.replace(" ", "")):
        coefficient, names = -1.0 if sign == "-" else 1.0, []
        for factor in product.split("*"):
            if factor[0].isdigit():
                coefficient *= float(factor)
            else:
                names.append(factor)
        terms.append((coefficient, tuple(names)))
    return Formula(tuple(terms), frozenset(name for _, names in terms for name in names))


def _checked_formula(text: str | float) -> str | float:
    parse_formula(text)
    return text


FormulaText = Annotated[float | str, AfterValidator(_checked_formula)]
