"""R-INLA's marginal likelihood beside ours, in words and for ``validation.json``."""

from mbym_jax.inla.compare.evidence import Evidence
from mbym_jax.report.sentences import listed

# A smaller constant is counted, and not named.
NAMED_CONSTANT = 0.05


def in_words(evidence: Evidence | str | None) -> list[str]:
    """Give both, with what was added to R-INLA's, or the reason that they are not compared."""
    if evidence is None:
        return []
    if isinstance(evidence, str):
        return [f"The marginal likelihood is not compared: {evidence}."]
    (by_integration, by_gaussian), reported = evidence.inla, evidence.reported
    lines = [
        f"Log marginal likelihood: {evidence.mcmc:.2f} by MCMC (Monte Carlo error {evidence.mcse:.2f}). By INLA it is "
        f"{by_integration:.2f} with integration, and {by_gaussian:.2f} with a Gaussian."
    ]
    named = [f"{amount:.2f} for {part}" for part, amount in evidence.constants.items() if abs(amount) >= NAMED_CONSTANT]
    if named:
        lines.append(
            f"R-INLA reports {reported[0]:.2f} and {reported[1]:.2f}. The constants that it leaves out were added: "
            f"{listed(named)}."
        )
    if evidence.improper:
        lines.append(
            f"The prior of {listed(evidence.improper)} does not integrate to 1. Both figures take it as R-INLA does, "
            "with the density 1 where it is flat, so they only compare models that share it."
        )
    return lines


def as_record(evidence: Evidence | str | None) -> dict[str, object] | None:
    """Give the same as numbers."""
    if evidence is None:
        return None
    return {"not_compared": evidence} if isinstance(evidence, str) else dict(evidence._asdict())
