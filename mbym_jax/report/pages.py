"""Self-contained HTML. Templates escape everything, so users' text stays text."""

import math
from typing import Any

import jinja2

from mbym_jax._version import __version__
from mbym_jax.errors import counted
from mbym_jax.report.figures import outcome_title


def number(value: Any, digits: int = 3) -> str:
    """To about ``digits`` significant figures, without an exponent where that is readable. NaN is a dash."""
    if value is None or not math.isfinite(value):
        return "\u2013"
    if value != 0 and not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}".replace("-", "\u2212")
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{decimals}f}".replace("-", "\u2212")


def fixed(value: Any, decimals: int = 2) -> str:
    """To a fixed number of decimals. NaN is a dash."""
    return f"{value:z,.{decimals}f}".replace("-", "\u2212") if math.isfinite(value) else "\u2013"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("mbym_jax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"number": number, "fixed": fixed, "counted": counted, "outcome": outcome_title}
# Spaces would be a third of a long list of numbers.
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def render(template: str, **values: Any) -> str:
    """Fill a template of ``templates/``."""
    return _TEMPLATES.get_template(template).render(version=__version__, **values)
