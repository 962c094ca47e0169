"""What is known of a user's family without its code, which is all that a stored fit holds."""

import json
from typing import NamedTuple, NoReturn, Self

import numpy as np

from mbym_jax.data.dataset import Exposure
from mbym_jax.errors import InputError
from mbym_jax.models.families.base import Parameter, ResponseLaw
from mbym_jax.models.families.links import IDENTITY, LINKS, Link
from mbym_jax.models.priors.named import REAL

PREFIX = "<Family "
# The name of a link that is none of the built-in ones.
OTHER_LINK = "link"


class Description(NamedTuple):
    """The attributes of a ``ResponseLaw`` that results read.

    Attributes
    ----------
    code
        A digest of the compiled log density, of the priors and of the inverse link.
    """

    name: str
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    exposure: Exposure
    link: str
    fits_response: bool
    code: str

    def record(self) -> str:
        """Return the text that stands for the family in ``run.json``."""
        return f"{PREFIX}{json.dumps(self._asdict(), ensure_ascii=False)}>"

    @classmethod
    def from_record(cls, text: str) -> Self:
        """Read what ``record`` wrote."""
        try:
            found = cls(**json.loads(text.removeprefix(PREFIX).removesuffix(">")))
            return found._replace(parameters=tuple(found.parameters), columns=tuple(found.columns))
        except (ValueError, TypeError):
            raise InputError(f"family = {text!r} is neither a name nor the record of a family.") from None


class Described(ResponseLaw):
    """The part of a user's family that follows from its description."""

    is_users = True
    has_plain_shape = False

    def __init__(self, description: Description) -> None:
        self.description, self.recorded_as = description, description.record()
        self.name, self.title = description.name, description.name.replace("_", " ")
        self.columns, self.exposure = description.columns, description.exposure
        self.fits_response = description.fits_response
        self.link = LINKS.get(description.link, Link(OTHER_LINK, self.needs_code, self.needs_code, self.needs_code))
        self.quantity = "relative risk" if self.exposure == "expected" else "fitted value"

    @property
    def key(self) -> tuple[object, ...]:
        return type(self), self.description

    def record(self) -> str:
        """Return the text that stands for the family in ``run.json``."""
        return self.recorded_as

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, REAL, "flat", None, 0.0) for name in self.description.parameters)

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        if self.link == IDENTITY and self.fits_response:
            return self.spread_of_response(y)
        return 1.0, 1.0

    def location(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def needs_code(self, *_: object) -> NoReturn:
        """Stand in for a function that only the user has."""
        raise InputError(
            f'this needs the code of the family "{self.name}", which a stored fit does not hold. '
            "Open the fit in Python with mb.load(folder, family=...)."
        )


class StoredLaw(Described):
    """A user's family as a stored fit knows it. Whatever needs its code says how to hand that back."""

    log_kernel = log_constant = mean = variance = Described.needs_code  # type: ignore[assignment]
    at_most = draw = peak = open_ends = Described.needs_code  # type: ignore[assignment]
