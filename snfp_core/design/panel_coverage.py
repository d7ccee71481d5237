"""Whether a table of purchases speaks for all the markets that its moments are taken over."""

from collections.abc import Iterator

import numpy as np

from snfp_core.kernel.records import Floats
from snfp_core.notices import Notice, notice
from snfp_core.wording import percent

_MATERIAL = 0.1  # of the markets
_BEYOND_CHANCE = 3.0  # standard deviations


def uncovered(place: str, unit: str, markets: Floats, rows: Floats, draws: float) -> Iterator[Notice]:
    """`markets` and `rows` are counts for each store or period. A thin panel misses many of them by chance alone.

    Each of its independent `draws` would fall in one with a probability equal to its share of the markets.
    """
    shares = markets / max(markets.sum(), 1.0)
    chance = (1 - shares) ** draws
    missed, expected = shares @ (rows == 0), shares @ chance
    if missed - expected > max(_MATERIAL, _BEYOND_CHANCE * np.sqrt(shares**2 @ (chance * (1 - chance)))):
        cause = (
            f"{place}: {percent(missed)} of the markets are in a {unit} that has no row in the table, and the model's "
            "value takes them in. If they differ from the others, the tastes are wrong."
        )
        yield notice("panel_coverage", cause)
