"""The posterior that the samplers draw from, and the Gaussian approximation that guides it.

Each term's effect is ``Z = F A + V B``, with sparse Gaussian fields ``F`` and standard normal noise ``V``. ``theta``
holds the fixed effects and the hyperparameters.
"""
