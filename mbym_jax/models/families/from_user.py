"""A user's family as the samplers and the results use it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.data.response import Response
from mbym_jax.errors import InputError, notice
from mbym_jax.models.families.base import Extra, Parameter
from mbym_jax.models.families.described import OTHER_LINK, Described
from mbym_jax.models.families.family import Family
from mbym_jax.models.families.links import IDENTITY, LOG
from mbym_jax.models.families.tracing import (
    blaming,
    description_of,
    distribution_of,
    fitted_values,
    in_double_precision,
    log_density,
    parameter_of,
    range_of,
)
from mbym_jax.models.priors.parameters import Values

# Results come in pieces of this many values, so that one compiled program serves every shape.
PIECE = 4096
# Without a cdf, the share of this many new responses estimates it at each draw, without bias.
CDF_DRAWS = 8
# The log of a density's height has the slope -1 by the log of a scale, and under this by that of a mere shape.
LEAST_SLOPE = 0.2
# The search for the peak of a row's likelihood narrows its interval fourfold this many times.
NARROWINGS = 12
# What a distribution raises for a method that it lacks. NumPyro takes a few from an optional package.
_LACKING = (NotImplementedError, ImportError)

# A function of one row: of the family, a random key, the response, eta, and the parameters with the columns.
OfRow = Callable[[Family, Array, Array, Array, Values], Array]


class UsersLaw(Described):
    """A ``Family`` that has been traced and found sound.

    It holds a copy of the user's functions, with the values that they read now. So a variable that changes later, as
    that of a loop does, cannot change what a finished fit reports.
    """

    def __init__(self, family: Family) -> None:
        with suppress(Exception):  # code that cannot be pickled is used as it is
            family = copy.copy(family)
        self.family = family
        with in_double_precision():
            with blaming(family, "priors"):
                self._ranges = {name: range_of(prior) for name, prior in family.priors.items()}
            self._usual = {name: found.usual for name, found in self._ranges.items()}
            super().__init__(description_of(family, self._usual))
        if self.link.name == OTHER_LINK:
            self.link = self.link._replace(inverse=partial(fitted_values, family))
        self._told: set[str] = set()
        self._parameters = tuple(
            parameter_of(name, prior, self._usual[name], self._vanishes(name)) for name, prior in family.priors.items()
        )

    def _vanishes(self, name: str) -> int:
        """Tell which way a positive parameter takes the noise away, from the density's height at the fitted value.

        The search for modes looks that way, since an effect for each row may stand in for the noise.
        """
        _, low, high = self._ranges[name]
        if not (self.fits_response and 0 < low < high):
            return 0
        eta = np.full(2, 3.0 if self.link == LOG else 0.0)
        y = self.link.inverse(eta) if self.exposure == "none" else self.link.inverse(eta).round()
        values = self._usual | dict.fromkeys(self.columns, np.array(2.0)) | {name: np.array([low, high])}
        with blaming(self.family, "distribution"), np.errstate(invalid="ignore"):
            at_low, at_high = self._by_row(_log_density, y, eta, np.ones(()), values)
            slope = (at_high - at_low) / np.log(high / low)
        return int(np.sign(slope)) if abs(slope) > LEAST_SLOPE else 0

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return self._parameters

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        names = (*self.family.priors, *self.columns)

        def of_row(y: Array, eta: Array, *values: Array) -> Array:
            return log_density(distribution_of(self.family, eta, dict(zip(names, values, strict=True))), y)

        return jnp.vectorize(of_row)(y, eta + jnp.log(known), *(extra[name] for name in names)).astype(eta.dtype)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.zeros(y.shape)

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        found = self._moment(_mean, fitted, known, extra)
        if not np.isfinite(found[..., known > 0]).all():
            self._tell(
                f'The distribution of "{self.name}" has no mean, at least in some draws, so the means of responses '
                'are left empty. New responses, which are the measure "count", need none.'
            )
        return found

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self._moment(_variance, fitted, known, extra)

    def _moment(self, of_row: OfRow, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        try:
            found = self._by_row(of_row, np.zeros(()), eta, known, extra)
        except _LACKING:
            return np.full(eta.shape, np.nan)
        return np.where(known > 0, np.where(np.isfinite(found), found, np.nan), 0.0)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        with suppress(*_LACKING):
            return self._by_row(_cdf, np.nan_to_num(y), fitted, known, extra)
        with suppress(*_LACKING):
            return self._drawn(_estimated_cdf, np.nan_to_num(y), fitted, known, extra, seed=0)
        self._tell(f'The distribution of "{self.name}" has neither a cdf nor a sample method, so PIT is left empty.')
        return np.full(fitted.shape, np.nan)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        try:
            drawn = self._drawn(_draw, np.zeros(()), fitted, known, extra, seed=int(rng.integers(2**62)))
        except _LACKING:
            raise InputError(
                f'this needs new responses, and the distribution of "{self.name}" cannot draw them. Give it a method '
                "sample(key, sample_shape)."
            ) from None
        return np.where(known > 0, drawn, 0.0)

    def _drawn(
        self, of_row: OfRow, y: np.ndarray, eta: np.ndarray, known: np.ndarray, extra: Extra, seed: int
    ) -> np.ndarray:
        try:
            return self._by_row(of_row, y, eta, known, extra, seed)
        except TypeError:
            # NumPyro's binomials take their trials as real numbers everywhere but in a draw.
            whole = [name for name in self.columns if not (extra[name] % 1 > 0).any()]
            with blaming(self.family, "distribution"):
                return self._by_row(of_row, y, eta, known, extra, seed, integers=whole)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the rows whose log density, far out, has levelled off at a height that is not just underflow."""
        size, _ = self.spread(lower)
        eta = size * np.array([[-20.0, -30.0], [20.0, 30.0]])[..., None]
        values = {**self._usual, **columns}
        is_open = np.zeros((2, len(lower)), dtype=bool)
        for y in (lower, upper):
            found = self._by_row(_log_density, y, eta, known, values)
            with np.errstate(invalid="ignore"):
                is_open |= (found[:, 1] > -20) & (abs(found[:, 1] - found[:, 0]) < 0.01)
        return is_open[0], is_open[1]

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        """Search at the parameters' usual values, by narrowing an interval. A row that has no peak gets NaN."""
        size, _ = self.spread(y)
        values, rows = {**self._usual, **columns}, np.arange(len(y))
        points = np.outer(size * np.sinh(np.arange(-8.0, 9)) / 10, np.ones(len(y)))
        for _ in range(NARROWINGS):
            best = np.nan_to_num(self._by_row(_log_density, y, points, known, values), nan=-np.inf).argmax(axis=0)
            low, high = (points[np.clip(best + step, 0, len(points) - 1), rows] for step in (-1, 1))
            points = np.linspace(low, high, 9)
        down, up = self.open_ends(y, y, known, columns)
        return np.where(down | up, np.nan, points[4])

    def faults(self, response: Response, known: np.ndarray, columns: Extra) -> Iterator[tuple[np.ndarray, str]]:
        """Try the log density and its derivatives where the samplers will go. A NaN stands for any response."""
        if self.link == IDENTITY and not self.fits_response:
            notice(
                f'The family "{self.name}" has no inverse_link, so its risks and fitted values are eta itself. For '
                "another scale, give it one, such as inverse_link=jnp.exp."
            )
        y, usual = response.lower, {**self._usual, **columns}
        size, _ = self.spread(y[~np.isnan(y)]) if not np.isnan(y).all() else (1.0, 1.0)
        eta = size * np.array([[0.0], [0.5], [-0.5], [2.0], [-2.0]])
        with blaming(self.family, "distribution"):
            is_held, density, slope, others = np.moveaxis(self._by_row(_trial, y, eta, known, usual), -1, 0)
            if np.isfinite(density).all() and not slope.any():
                raise InputError("its distribution does not depend on eta, so the formula would have no effect.")
        of_family = f'the family "{self.name}"'
        yield (
            ~is_held.any(axis=0),
            f"is outside the support of {of_family}. Leave the cell empty if the value is unknown.",
        )
        for at, predictor in enumerate(eta[:, 0]):
            # Far from the data a density may underflow, but the samplers must be able to start.
            is_bad = ~(density[at] < np.inf) | (np.isinf(density[at]) & (predictor == 0))
            where = f"under {of_family} at eta = {predictor:.3g}, before the log of any expected count is added"
            yield (
                is_bad,
                f"has no finite log density {where}. The distribution must be valid for every real eta, so pass eta "
                "through jnp.exp wherever a positive number is needed.",
            )
            yield (
                np.isfinite(density[at]) & np.isnan(slope[at] + others[at]),
                f"has a log density whose derivative is NaN {where}. Both branches of a jnp.where must be finite, and "
                "a root has no derivative at 0.",
            )
        for name, plausible in self._ranges.items():
            for value in (plausible.low, plausible.high):
                density = self._by_row(_trial, y, eta[0], known, usual | {name: value})[..., 1]
                yield (
                    np.isnan(density),
                    f"has the log density NaN under {of_family} at {name} = {value:.3g}, which its prior allows. "
                    f"Give {name} a prior that stays within its valid range.",
                )

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            notice(message)

    def _by_row(
        self,
        of_row: OfRow,
        y: np.ndarray,
        eta: np.ndarray,
        known: np.ndarray,
        extra: Extra,
        seed: int = 0,
        integers: Sequence[str] = (),
    ) -> np.ndarray:
        """Apply ``of_row`` to arrays that broadcast together. It gives NaN where a column is unknown."""
        names = (*self.family.priors, *self.columns)
        with_exposure = eta + np.log(np.where(known > 0, known, 1.0))
        arrays = np.broadcast_arrays(y, with_exposure, *(extra[name] for name in names))
        table = np.array([array.ravel() for array in arrays], dtype=float)
        is_unknown = np.isnan(table[1:]).any(axis=0)
        table[1:, is_unknown] = 1.0
        pieces = []
        with in_double_precision():
            for first in range(0, max(table.shape[1], 1), PIECE):
                piece = table[:, first : first + PIECE]
                padded = np.ones((len(table), PIECE))
                padded[:, : piece.shape[1]] = piece
                values = dict(zip(names, padded[2:], strict=True))
                values |= {name: values[name].astype(int) for name in integers}
                found = _on_piece(of_row, self, seed, first // PIECE, padded[0], padded[1], values)
                pieces.append(np.asarray(found, dtype=float)[: piece.shape[1]])
        whole = np.concatenate(pieces)
        whole[is_unknown] = np.nan
        return whole.reshape(arrays[0].shape + whole.shape[1:])


@partial(jax.jit, static_argnums=(0, 1))
def _on_piece(of_row: OfRow, law: UsersLaw, seed: int, piece: int, y: Array, eta: Array, values: Values) -> Array:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), piece), PIECE)
    if of_row in (_draw, _estimated_cdf):
        # Side by side, samplers that reject would run every branch, also those that do not suit a row.
        return jax.lax.map(lambda row: of_row(law.family, *row), (keys, y, eta, values))
    return jax.vmap(partial(of_row, law.family))(keys, y, eta, values)


def _log_density(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return log_density(distribution_of(family, eta, values), y)


def _mean(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return distribution_of(family, eta, values).mean


def _variance(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return distribution_of(family, eta, values).variance


def _cdf(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return distribution_of(family, eta, values).cdf(y)


def _estimated_cdf(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return (distribution_of(family, eta, values).sample(key, (CDF_DRAWS,)) <= y).mean()


def _draw(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    return distribution_of(family, eta, values).sample(key)


def _trial(family: Family, key: Array, y: Array, eta: Array, values: Values) -> Array:
    """Return whether the support holds ``y``, its log density, the slope by eta, and the sum of other derivatives."""
    support = distribution_of(family, eta, values).support
    y = jnp.where(jnp.isnan(y), support.feasible_like(y), y)

    def density_at(eta: Array, parameters: Values) -> Array:
        return _log_density(family, key, y, eta, values | parameters)

    parameters = {name: values[name] for name, prior in family.priors.items() if not isinstance(prior, float)}
    density, (slope, by_parameter) = jax.value_and_grad(density_at, (0, 1))(eta, parameters)
    _, curvature = jax.jvp(lambda eta: jax.grad(density_at)(eta, parameters), (eta,), (jnp.ones_like(eta),))
    return jnp.stack([support(y), density, slope, sum(by_parameter.values(), curvature)])
