"""The multivariate BYM."""

from typing import ClassVar

from mbym_jax.distributions import MultivariateBYM
from mbym_jax.distributions.multivariate import MIXINGS
from mbym_jax.errors import check_choice
from mbym_jax.models.priors.named import proportion
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import INTRINSIC_OPTIONS, Latent


class Mbym(Latent):
    has_parts = multivariate = True
    title = "the multivariate BYM, a mixture of scaled intrinsic CARs and independent effects, correlated over outcomes"
    defaults: ClassVar = {"mixing": "outcome", **INTRINSIC_OPTIONS}

    def build(self) -> None:
        mixing = self.options["mixing"]
        check_choice("mixing", mixing, MIXINGS)
        self.field = self.scaled_field()
        # Factor mixing takes Cholesky factors of both parts, so neither may vanish.
        kind = proportion(self.graph, closed=mixing != "factor")
        self.parameters = [self.covariance(), self.share("phi", kind, by=None if mixing == "shared" else mixing)]

    def distribution(self, values: Values) -> MultivariateBYM:
        mixing = self.options["mixing"]
        phi = values["phi"][0] if mixing == "shared" else values["phi"]
        return MultivariateBYM(self.graph, phi=phi, mixing=mixing, scale_tril=values["scale_tril"])
