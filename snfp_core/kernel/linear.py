"""Small symmetric systems, solved in place. A call into LAPACK costs more than solving them."""

from snfp_core.kernel.jit import inlined
from snfp_core.kernel.records import Floats


@inlined
def factorise(matrix: Floats, size: int) -> bool:
    """Replace the lower triangle by L and 1 / D of L D L'. False if the matrix isn't positive definite."""
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            value = matrix[j, k]
            for i in range(k):
                value -= matrix[j, i] * matrix[k, i]
            matrix[j, k] = value
        for k in range(j):
            value = matrix[j, k]
            matrix[j, k] = value * matrix[k, k]
            pivot -= value * matrix[j, k]
        if not pivot > 0.0:
            return False
        matrix[j, j] = 1.0 / pivot
    return True


@inlined
def solve(factors: Floats, size: int, vector: Floats) -> None:
    """Replace `vector` by the solution, given the output of `factorise`."""
    for j in range(size):
        value = vector[j]
        for k in range(j):
            value -= factors[j, k] * vector[k]
        vector[j] = value
    for j in range(size - 1, -1, -1):
        value = vector[j] * factors[j, j]
        for k in range(j + 1, size):
            value -= factors[k, j] * vector[k]
        vector[j] = value
