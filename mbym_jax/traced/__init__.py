"""Put a user's NumPyro model into the terms that the samplers work in. docs/sampler.md describes the method.

Each file builds on those before it:

    latent_sites.py   a site with many levels, as a field and a noise
    statements.py     running the user's function at given values
    roles.py          which sites are latent, and what depends on what
    starts.py         a first value of the other sites, and a reference point near the mode
    predictors.py     the rows: the parameters of the observed sites, each on the scale on which it is most linear
    reading.py        what each row reads of each latent site
    linear_part.py    the predictors as fixed effects, an offset and terms
    scales.py         the hyperparameters that can vanish
    model.py          the model that the samplers take

Only ``statements.py`` and ``latent_sites.py`` bear on the posterior, with the dependence that ``roles.py`` reads from
the traced program. All else shapes the standard coordinates, so that an error in it costs speed alone.
"""
