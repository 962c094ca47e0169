"""The rows of a user's model, and their predictors.

A row is one entry of a parameter of an observed site, such as a Poisson rate, that depends on a latent site. Its
predictor is that entry as it is, or its log, or its logit: whichever is the most nearly linear in the effects.

A ``numpyro.factor`` shows no parameters. Each level that it reads then becomes a row, whose predictor is its effect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit
from numpyro.ops.provenance import eval_provenance
from scipy import special

from mbym_jax.errors import InputError
from mbym_jax.linalg.constants import viewed
from mbym_jax.sampling.devices import quickly
from mbym_jax.traced.latent_sites import unwrapped
from mbym_jax.traced.roles import UserModel
from mbym_jax.traced.starts import Reference
from mbym_jax.traced.statements import Arrays, Evaluated

# Parameters and effects are moved by about this much, to see what follows them.
NUDGE = 0.3


class Link(NamedTuple):
    """A function in NumPy and in JAX, and its inverse."""

    on_host: Callable[[np.ndarray], np.ndarray]
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


IDENTITY = Link(np.asarray, jnp.asarray, jnp.asarray)
LINKS = IDENTITY, Link(np.log, jnp.log, jnp.exp), Link(special.logit, logit, jax.nn.sigmoid)


class Block(NamedTuple):
    """The rows that are the entries ``kept`` of one of a site's ``_leaves``. ``peak`` is as in ``Rows``."""

    site: str
    leaf: int
    kept: np.ndarray
    link: Link
    peak: np.ndarray


def _leaves(site: Evaluated) -> list[Any]:
    """The parameters, and last the value, which may be an expression in the unknowns too."""
    return jax.tree.leaves((site.fn, site.value))


def _with_leaves(site: Evaluated, changed: dict[int, Array]) -> Evaluated:
    leaves, structure = jax.tree.flatten((site.fn, site.value))
    fn, value = jax.tree.unflatten(structure, [changed.get(at, leaf) for at, leaf in enumerate(leaves)])
    return site._replace(fn=fn, value=value)


def nudged(arrays: Arrays, rng: np.random.Generator, size: float = NUDGE) -> dict[str, np.ndarray]:
    """Return each array with a little noise."""
    return {name: array + size * rng.uniform(-1, 1, np.shape(array)) for name, array in arrays.items()}


class Predictors:
    """Finds the rows near a ``reference`` point.

    Attributes
    ----------
    read_by_factors
        The latent sites whose levels are rows. Those follow the ``blocks``.
    row_block, peaks : (row,)
    other_sources
        The unknowns that reach the likelihood otherwise than through the rows' predictors.
    observed
        The values of the observed sites, where they are data.
    """

    def __init__(self, user: UserModel, reference: Reference) -> None:
        self._user, self._reference = user, reference
        self.blocks, self.observed = self._find_blocks()
        of_factors = frozenset().union(*(user.sources[name].all for name in user.names("factor")))
        self.read_by_factors = [site.name for site in user.latent if site.name in of_factors]
        self.other_sources = of_factors | user.shapes_of_likelihood
        in_blocks = frozenset().union(*(user.sources[block.site].all_leaves[block.leaf] for block in self.blocks))
        self._shapes = sorted(user.shapes_of_likelihood & in_blocks)
        sizes = [len(block.kept) for block in self.blocks]
        sizes += [reference.shifts[name].size for name in self.read_by_factors]
        if not sizes:
            raise InputError(
                "nothing that the model observes depends on a site with many levels, such as one from "
                "mbym_jax.distributions. Check that the data reach obs=."
            )
        self.row_block, self._ends = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)[:-1]
        without_peak = np.full(sum(sizes[len(self.blocks) :]), np.nan)
        self.peaks = np.concatenate([*(block.peak for block in self.blocks), without_peak])

    def _find_blocks(self) -> tuple[list[Block], dict[str, np.ndarray]]:
        user, (free, shifts), rng = self._user, self._reference, np.random.default_rng(0)
        locations: set[tuple[str, int]] = set()

        def candidates(free: Arrays, shifts: Arrays) -> tuple[dict[tuple[str, int], Array], dict[str, Array]]:
            sites, found = user.shifted(free, shifts), {}
            for name in user.names("observed"):
                for at, leaf in self._latent_leaves(name, sites[name]).items():
                    found[name, at] = leaf
                    if leaf is getattr(unwrapped(sites[name].fn), "loc", None):
                        locations.add((name, at))
            return found, {name: sites[name].value for name in user.names("observed") if not user.sources[name].value}

        compiled, up = quickly(candidates), nudged(shifts, rng)
        down = {name: 2 * shifts[name] - up[name] for name in shifts}
        points = (free, down), (free, shifts), (free, up), (nudged(free, rng), up)
        leaves, (observed, *_) = zip(*jax.device_get([compiled(*point) for point in points]), strict=True)
        blocks = []
        for name, at in leaves[0]:
            values = np.array([np.ravel(of_point[name, at]) for of_point in leaves])
            kept = np.flatnonzero(np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0))
            link, peak = _straightest(*values[:3, kept]), np.full(len(kept), np.nan)
            if link is IDENTITY and (name, at) in locations and np.size(observed.get(name)) == values.shape[1]:
                peak = np.ravel(observed[name])[kept].astype(float)
            if len(kept):
                blocks.append(Block(name, at, kept, link, peak))
        return blocks, observed

    def _latent_leaves(self, name: str, site: Evaluated) -> dict[int, Array]:
        """Those that depend on a latent site, and that the density uses. A distribution may hold one twice."""
        pairs = enumerate(zip(_leaves(site), self._user.sources[name].all_leaves, strict=True))
        latent = {
            str(at): leaf
            for at, (leaf, of_leaf) in pairs
            if of_leaf & self._user.latent_names and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        }

        def log_density(**leaves: Array) -> Array:
            return _with_leaves(site, {int(at): leaf for at, leaf in leaves.items()}).log_density()

        return {int(at): latent[at] for at in eval_provenance(log_density, **latent)} if latent else {}

    def __call__(self, free: Arrays, shifts: Arrays) -> Array:
        """Return each row's predictor.

        A negative binomial holds its size over its mean, and the data fix the mean. So the predictors take the
        likelihood's shapes at their reference values, and ``log_likelihood`` adds what those change.
        """
        return self._as_held({**free, **{name: self._reference.free[name] for name in self._shapes}}, shifts)

    def _as_held(self, free: Arrays, shifts: Arrays) -> Array:
        sites = self._user.shifted(free, shifts)
        of_blocks = [
            block.link.forward(_entries(_leaves(sites[block.site])[block.leaf], block.kept)) for block in self.blocks
        ]
        return jnp.concatenate([*of_blocks, *(jnp.ravel(viewed(shifts[name])) for name in self.read_by_factors)])

    def log_likelihood(self, free: Arrays, eta: Array, observed: Arrays | None) -> Array:
        """Return the log likelihood of the rows, were their predictors ``eta``."""
        if self._shapes:
            reshaped = {**self._reference.free, **{name: free[name] for name in self._shapes}}
            eta += self._as_held(reshaped, self._reference.shifts) - self._as_held(*self._reference)
        pieces, shifts = jnp.split(eta, self._ends), dict(self._reference.shifts)
        for name, piece in zip(self.read_by_factors, pieces[len(self.blocks) :], strict=True):
            shifts[name] = piece.reshape(shifts[name].shape)
        sites = self._user.shifted(free, shifts, observed)
        for block, piece in zip(self.blocks, pieces, strict=False):
            leaf, entries = jnp.asarray(_leaves(sites[block.site])[block.leaf]), block.link.inverse(piece)
            whole = entries if len(entries) == leaf.size else leaf.ravel().at[viewed(block.kept)].set(entries)
            sites[block.site] = _with_leaves(sites[block.site], {block.leaf: whole.reshape(leaf.shape)})
        names = dict.fromkeys([*(block.site for block in self.blocks), *self._user.names("factor")])
        return jnp.stack([sites[name].log_density() for name in names]).sum()


def _entries(leaf: Array, kept: np.ndarray) -> Array:
    return jnp.ravel(leaf) if len(kept) == jnp.size(leaf) else jnp.ravel(leaf)[viewed(kept)]


@np.errstate(all="ignore")
def _straightest(*along_a_line: np.ndarray) -> Link:
    """The link under which three evenly spaced points bend least. The first wins among those that do not bend."""

    def bend(link: Link) -> float:
        low, middle, high = map(link.on_host, along_a_line)
        share = abs(low + high - 2 * middle).sum() / abs(high - low).sum()
        return max(share, 1e-6) if np.isfinite(share) else np.inf

    return min(LINKS, key=bend)
