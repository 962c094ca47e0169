"""Saved R-INLA fits made up in memory, each with its log posterior as R-INLA's source states it, worked out densely."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from rdata.parser import RObjectType as Type
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.files.r_stream import RNode
from mbym_jax.inla.translate import translate_object

AREAS, YEARS = 6, 5
AREA, YEAR = np.tile(np.arange(AREAS), 2 * YEARS), np.tile(np.repeat(np.arange(YEARS), AREAS), 2)
SEX = np.repeat([0, 1], AREAS * YEARS)
W = np.zeros((AREAS, AREAS))
W[[0, 0, 1, 1, 2, 3, 4], [1, 2, 2, 3, 4, 4, 5]] = 1
W += W.T
LAPLACIAN = np.diag(W.sum(axis=1)) - W
_RANDOM = np.random.default_rng(0)
X, Y = _RANDOM.normal(size=len(AREA)), _RANDOM.poisson(5, len(AREA)) + 1.0
DATA = {"y": Y, "x": X, "area": AREA + 1, "year": YEAR + 1, "sex": SEX + 1, "both": YEAR * AREAS + AREA + 1, "W": W}


def _pairs(kind, entries):
    node = RNode(Type.NILVALUE)
    for at, (tag, value) in reversed(list(enumerate(entries))):
        node = RNode(Type.LIST if at else kind, (value, node))
        node.tag = RNode(Type.SYM, tag) if tag else None
    return node


def to_r(value, **attributes):
    if isinstance(value, RNode):
        return value
    if value is None:
        return RNode(Type.NILVALUE)
    if isinstance(value, dict):
        return to_r(tuple(value.values()), names=list(value), **attributes)
    if isinstance(value, tuple):
        node = RNode(Type.VEC, [to_r(own) for own in value])
    elif isinstance(value, str | list):
        node = RNode(Type.STR, [RNode(Type.CHAR, own) for own in ([value] if isinstance(value, str) else value)])
    else:
        node = RNode(Type.REAL, np.ravel(np.array(value, dtype=float), order="F"))
        attributes |= {"dim": np.array(np.shape(value))} if np.ndim(value) == 2 else {}
    node.attributes = _pairs(Type.LIST, [(key, to_r(own)) for key, own in attributes.items()]) if attributes else None
    return node


def closure(**variables):
    """A function without a body, whose environment holds the variables."""
    function, frame = RNode(Type.CLO), _pairs(Type.LIST, [(key, to_r(own)) for key, own in variables.items()])
    function.tag = RNode(Type.ENV, [RNode(Type.GLOBALENV), frame, RNode(Type.NILVALUE)])
    return function


def graph_object(adjacency, components=None):
    """An inla.graph. Its cc states ``components``, which an edit of its links may have made untrue."""
    labels = connected_components(adjacency)[1] if components is None else np.array(components)
    nodes = tuple(np.flatnonzero(labels == label) + 1 for label in np.unique(labels))
    parts = {"n": len(adjacency), "nbs": tuple(np.flatnonzero(row) + 1 for row in adjacency)}
    return to_r(parts | {"cc": {"id": labels + 1, "n": len(nodes), "nodes": nodes}}, **{"class": ["inla.graph"]})


def language(text):
    """R's tree of a formula, which is written here with _ for the dots in names of functions and arguments.

    A dot stands for $.
    """

    def call(name, *parts):
        return _pairs(Type.LANG, [("", RNode(Type.SYM, name)), *((key, tree(own)) for key, own in parts)])

    def tree(node):
        if isinstance(node, ast.BinOp):
            return call({ast.Add: "+", ast.BitOr: "~", ast.Sub: "-"}[type(node.op)], ("", node.left), ("", node.right))
        if isinstance(node, ast.UnaryOp):
            return call("-", ("", node.operand))
        if isinstance(node, ast.Attribute):
            return call("$", ("", node.value), ("", ast.Name(node.attr)))
        if isinstance(node, ast.Call):
            named = [(own.arg.replace("_", "."), own.value) for own in node.keywords]
            return call(node.func.id.replace("_", "."), *(("", own) for own in node.args), *named)
        return RNode(Type.SYM, node.id) if isinstance(node, ast.Name) else to_r(node.value)

    return tree(ast.parse(text.replace("~", "|"), mode="eval").body)


@dataclass
class Hyper:
    prior: str = "loggamma"
    param: tuple = (1, 0.1)
    log_density: Callable = lambda theta: theta - 0.1 * np.exp(theta)
    fixed_at: float | None = None

    def entry(self):
        fixed = {"initial": self.fixed_at or 0, "fixed": self.fixed_at is not None}
        return {"name": "theta", "prior": self.prior, "param": np.array(self.param), **fixed}


NORMAL = Hyper("normal", (0.3, 0.5), lambda theta: -0.25 * (theta - 0.3) ** 2)
ONE = Hyper(fixed_at=0.0)


@dataclass
class F:
    """An f(). ``law`` gives the precision and the log of R-INLA's normalising constant at all its thetas.

    With ``has_parts``, that is the law of the first half, and the results also have a second. With ``is_whole`` it is
    that of both. ``expand`` takes the effect and the thetas to R-INLA's nodes, if those are more.
    """

    text: str
    model: str
    node: np.ndarray
    size: int
    law: Callable | None = None
    sums: np.ndarray | None = None
    hyper: tuple = (Hyper(),)
    group: Hyper | tuple | None = None
    groups: int = 1
    replicates: int = 1
    slope: np.ndarray | float = 1.0
    values: np.ndarray | None = None
    copy_of: "F | None" = None
    has_parts: bool = False
    is_whole: bool = False
    totals: np.ndarray | None = None
    expand: Callable = lambda effect, *theta: effect
    implied: int = 0
    loading: Callable = lambda theta: theta or 1

    @property
    def name(self):
        return self.text[2:].partition(",")[0].rstrip(")")

    @property
    def all_hyper(self):
        return [*self.hyper, *self.of_group]

    @property
    def of_group(self):
        return [self.group] if isinstance(self.group, Hyper) else list(self.group or ())

    def draw(self, random):
        nodes = (self.size * (1 + self.is_whole) - self.implied) * self.groups * self.replicates
        allowed = np.eye(nodes) if self.sums is None else linalg.null_space(self.sums)
        start = 0 if self.totals is None else np.linalg.pinv(self.sums) @ self.totals
        return start + 0.3 * allowed @ random.normal(size=allowed.shape[1])

    def reported(self, effect):
        blocks = effect.reshape(-1, self.size)
        return np.hstack([blocks, *[0 * blocks] * (self.has_parts and not self.is_whole)]).ravel()

    def read(self, effect):
        return np.where(self.node < 0, 0, effect[self.node]) * self.slope


def poisson(eta):
    return (Y * eta - np.exp(eta)).sum()


@dataclass
class MadeUp:
    """``log_likelihood`` takes the linear predictor and the families' thetas."""

    terms: list[F]
    data: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    families: dict = field(default_factory=lambda: {"poisson": ("log", ())})
    log_likelihood: Callable = poisson
    projection: np.ndarray | None = None

    def effects(self, random, theta):
        """Returns the effects that have a law, and the nodes of every term."""
        drawn = {own.name: own.draw(random) for own in self.terms if own.copy_of is None}
        nodes = {own.name: own.expand(drawn[own.name], *theta[own.name]) for own in self.terms if not own.copy_of}
        copies = (own for own in self.terms if own.copy_of)
        return drawn, nodes | {own.name: own.loading(*theta[own.name]) * nodes[own.copy_of.name] for own in copies}

    def predictor(self, beta, effects):
        inner = beta[0] + beta[1] * X + sum(own.read(effects[own.name]) for own in self.terms)
        return inner if self.projection is None else self.projection @ inner

    def reported(self, effects):
        return {own.name: own.reported(effects[own.name]) for own in self.terms}

    def owners(self):
        """Each hyperparameter with the name of its f(), or of its family."""
        of_families = [(name, own) for name, (_, hyper) in self.families.items() for own in hyper]
        return of_families + [(term.name, own) for term in self.terms for own in term.all_hyper]

    def log_posterior(self, free, beta, random):
        """Returns it with the effects that it was taken at. ``free`` has the thetas that R-INLA reports."""
        free, theta, total = list(free), {}, -0.001 * beta[1] ** 2 / 2
        for name, own in self.owners():
            theta.setdefault(name, []).append(free.pop(0) if own.fixed_at is None else own.fixed_at)
            total += own.log_density(theta[name][-1]) if own.fixed_at is None else 0
        drawn, effects = self.effects(random, theta)
        for own in (own for own in self.terms if own.copy_of is None):
            precision, constant = own.law(*theta[own.name])
            total += constant - drawn[own.name] @ precision @ drawn[own.name] / 2
        of_families = [value for name in self.families for value in theta.get(name, ())]
        return total + self.log_likelihood(self.predictor(beta, effects), *of_families), self.reported(effects)

    def contents(self):
        def summary(mean, names=None, **more):
            columns = {**more, "mean": mean, "sd": np.full(len(mean), 0.1), "0.5quant": mean}
            return to_r(columns, **({"row.names": names} if names else {}))

        def entries(hyper):
            return {f"theta{at}": own.entry() for at, own in enumerate(hyper)}

        def ids(own):
            return np.resize(
                np.arange(own.size * (1 + own.has_parts)) + 1 if own.values is None else own.values,
                len(reported[own.name]),
            )

        beta, fixed = np.array([1.0, 0.2]), ["(Intercept)", "x"]
        theta = {
            term.name: [0.4 if own.fixed_at is None else own.fixed_at for own in term.all_hyper] for term in self.terms
        }
        effects = self.effects(np.random.default_rng(1), theta)[1]
        predictor, rows = self.predictor(beta, effects), None
        arguments = self.arguments
        if self.projection is not None:
            rows = [f"{kind}Predictor.{at}" for kind in ("A", "") for at in range(len(X))]
            predictor, arguments = np.append(predictor, X), arguments | {"control.predictor": {"A": self.projection}}
        owners = [(f"the {name} observations" if name in self.families else name, own) for name, own in self.owners()]
        names = [f"Theta{at} for {name}" for at, (name, own) in enumerate(owners) if own.fixed_at is None]
        sizes, reported = [(own.size * own.groups, own) for own in self.terms], self.reported(effects)
        formula = language(" + ".join(["y ~ x", *(own.text for own in self.terms)]))
        return {
            "summary.fixed": summary(beta, fixed),
            "summary.linear.predictor": summary(predictor, rows),
            "summary.random": {own.name: summary(reported[own.name], ID=ids(own)) for own in self.terms},
            **dict.fromkeys(("summary.hyperpar", "internal.summary.hyperpar"), summary(np.zeros(len(names)), names)),
            "model.random": [own.model for own in self.terms],
            "size.random": tuple(
                {"n": n, "N": n * (1 + own.has_parts), "ngroup": own.groups, "nrep": own.replicates} for n, own in sizes
            ),
            "model.matrix": to_r(np.column_stack([np.ones(len(X)), X]), dimnames=(None, fixed)),
            "misc": {"linkfunctions": {"names": [link for link, _ in self.families.values()]}},
            "all.hyper": {
                "fixed": tuple({"label": n, "prior.mean": 0, "prior.prec": 0.001 * (n == "x")} for n in fixed),
                "family": tuple({"hyper": entries(hyper)} for _, hyper in self.families.values()),
                "random": tuple(
                    {"hyper": entries(own.hyper), "group.hyper": entries(own.of_group or [ONE])} for own in self.terms
                ),
            },
            ".args": {"formula": formula, "family": list(self.families), "data": DATA | self.data, **arguments},
        }

    def translated(self, contents=None, graph=None, objects=None, layout=None):
        return translate_object(RValue(to_r(contents or self.contents())), Path("fit.rds"), graph, objects, layout)
