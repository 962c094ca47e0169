"""R's matrices, plain or of the package Matrix."""

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue


def sparse_matrix(value: RValue) -> sparse.csr_array:
    """A Matrix object's slots tell its storage and symmetry. Its class does not, since other packages extend them."""
    slot = value.attribute
    if not slot("Dim"):
        return sparse.csr_array(value.numbers())
    rows, columns = slot("Dim").numbers().astype(int)
    upper, entries = slot("uplo").strings() == ["U"], slot("x").numbers()
    i, j, p, chosen = (slot(name).numbers().astype(np.int64) for name in ("i", "j", "p", "perm"))
    if slot("p"):
        spread = np.repeat(np.arange(len(p) - 1), np.diff(p))
        i, j = (i, spread) if slot("i") else (spread, j)
    elif slot("perm"):
        i, j = (np.arange(len(chosen)), chosen - 1)[:: -1 if 2 in slot("margin").numbers() else 1]
    elif slot("diag") and not slot("uplo"):
        i = j = np.arange(len(entries))
    elif not slot("i") and len(entries) < rows * columns:  # one triangle, packed
        j, i = np.tril_indices(rows) if upper else np.triu_indices(rows)
    elif not slot("i"):
        j, i = np.divmod(np.flatnonzero(entries), rows)
        entries = entries[entries != 0]
    matrix = sparse.csr_array((entries if slot("x") else np.ones(len(i)), (i, j)), shape=(rows, columns))
    if slot("uplo") or slot("diag"):
        half = sparse.triu(matrix, 1) if upper else sparse.tril(matrix, -1)
        diagonal = np.ones(rows) if slot("diag").strings() == ["U"] else matrix.diagonal()
        matrix = (half if slot("diag") else half + half.T) + sparse.diags_array(diagonal)
    return sparse.csr_array(matrix if slot("x").type.name == "REAL" else matrix.sign())
