"""R's matrices, plain or of the package Matrix."""

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue


def sparse_matrix(value: RValue) -> sparse.csr_array:
    """A Matrix object's class tells the entries' type, the symmetry and the storage, in its first three letters."""
    if not value.attribute("Dim"):
        return sparse.csr_array(value.numbers())
    rows, columns = value.attribute("Dim").numbers().astype(int)
    kind = value.classes[0]
    i, j, p = (value.attribute(slot).numbers().astype(np.int64) for slot in "ijp")
    entries = value.attribute("x").numbers() if value.attribute("x") else np.ones(max(len(i), len(j)))
    upper = value.attribute("uplo").strings() == ["U"]
    if kind[1:3] == "di":
        return sparse.csr_array(sparse.diags_array(entries if entries.size else np.ones(rows)))
    if kind[2] in "CR":
        spread = np.repeat(np.arange(len(p) - 1), np.diff(p))
        i, j = (i, spread) if kind[2] == "C" else (spread, j)
    elif kind[2] == "p":
        j, i = np.tril_indices(rows) if upper else np.triu_indices(rows)
    elif kind[2] != "T":
        j, i = np.divmod(np.flatnonzero(entries), rows)
        entries = entries[entries != 0]
    matrix = sparse.csr_array((entries, (i, j)), shape=(rows, columns))
    if kind[1] == "s":
        half = sparse.triu(matrix, 1) if upper else sparse.tril(matrix, -1)
        matrix = half + half.T + sparse.diags_array(matrix.diagonal())
    return sparse.csr_array(matrix if kind[0] == "d" else matrix.sign())
