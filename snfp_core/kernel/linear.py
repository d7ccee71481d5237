"""Small symmetric systems, solved in place. A call into LAPACK costs more than solving them."""

from snfp_core.kernel.jit import inlined
from snfp_core.kernel.records import Floats
from snfp_core.kernel.simd import LANES, load, splat, store, total


@inlined
def dot(left: Floats, right: Floats, size: int) -> float:
    value, whole = 0.0, size - size % LANES
    if whole:
        sums = splat(0.0)
        for j in range(0, whole, LANES):
            sums += load(left, j) * load(right, j)
        value = total(sums)
    for j in range(whole, size):
        value += left[j] * right[j]
    return value


@inlined
def subtract(vector: Floats, multiple: float, other: Floats, size: int) -> None:
    whole = size - size % LANES
    for j in range(0, whole, LANES):
        store(vector, j, load(vector, j) - multiple * load(other, j))
    for j in range(whole, size):
        vector[j] -= multiple * other[j]


@inlined
def factorise(matrix: Floats, size: int) -> bool:
    """Replace the lower triangle by L and 1 / D of L D L'. False if the matrix isn't positive definite."""
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            matrix[j, k] -= dot(matrix[j], matrix[k], k)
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
        vector[j] -= dot(factors[j], vector, j)
    for j in range(size):
        vector[j] *= factors[j, j]
    for j in range(size - 1, 0, -1):
        subtract(vector, vector[j], factors[j], j)
