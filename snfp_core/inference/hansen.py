"""Hansen's test of the overidentifying restrictions."""

import numpy as np
from scipy.special import fdtrc

from snfp_core.design.clustering import Grouping
from snfp_core.inference.sandwich import cluster_count, clustered, inverse_root, sensitivity
from snfp_core.kernel.records import Flags, Floats
from snfp_core.moments.passes import Sums
from snfp_core.results import Overidentification


def overidentification(
    sums: Sums, first_root: Floats, free: Flags, ways: tuple[Grouping, ...], factor: float, bias: float = 0.0
) -> Overidentification | None:
    """J = g' S^-1 g at the efficient estimate one Gauss-Newton step from here, with S clustered and times `factor`.

    With q restrictions, C clusters and centred moments, (C - q) J / (C q) follows F(q, C - q), as Hotelling's
    statistic does. The statistic reported is that of uncentred moments, J / (1 + J / C), which can't exceed C.

    Many instruments bias the estimate towards small residuals. A `bias` of b standard errors adds about b^2 to the
    mean of J, and the p-value allows for that.

    The covariance of micro moments is not estimated from the clusters, so their part of J is taken as it is.
    """
    restrictions = len(sums.g) - int(free.sum())
    clusters = cluster_count(sums.scatters, ways)
    S = factor * clustered(sums.scatters, ways, centred=True)
    if sums.influence.size:
        S = S + sums.influence @ sums.influence.T
    summed, of_surveys = sums.scatters.summed, sums.scatters.of_surveys
    root = inverse_root(S - (factor - 1) * of_surveys, first_root)
    if restrictions <= 0 or root is None or clusters <= summed:
        return None
    left = sums.g - sums.G @ sensitivity(sums.G, root, free).A @ sums.g
    centred, micro = (float(np.sum((root[:, part] @ left[part]) ** 2)) for part in (slice(summed), slice(summed, None)))
    degrees = clusters - min(restrictions, summed)
    ratio = (degrees * centred / clusters + micro) / (restrictions + bias**2)
    return {
        "statistic": centred / (1 + centred / clusters) + micro,
        "df": restrictions,
        "p_value": float(fdtrc(restrictions, degrees, ratio)),
    }
