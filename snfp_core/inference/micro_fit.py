"""Each micro moment's value beside the model's."""

import numpy as np

from snfp_core.design.problem import MicroTargets
from snfp_core.kernel.records import Floats
from snfp_core.moments.passes import Sums
from snfp_core.notices import Notice, notice
from snfp_core.results import MicroFit

_FAR = 3.0  # standard errors
_VERY_FAR = 10.0


def micro_fits(targets: MicroTargets, sums: Sums, theta: Floats) -> dict[str, MicroFit]:
    """`sums` is of a pass within the tolerance of `theta`."""
    own = slice(sums.scatters.summed, None)
    fitted = targets.values + (sums.g + sums.G @ (theta - sums.theta))[own]
    errors = np.sqrt(np.diag(sums.scatters.of_surveys)[own])
    numbers = zip(targets.values.tolist(), errors.tolist(), fitted.tolist(), strict=True)
    return {
        name: {**record, "value": value, "std_error": error, "fitted": model}
        for (name, record), (value, error, model) in zip(targets.records.items(), numbers, strict=True)
    }


def misfits(fits: dict[str, MicroFit]) -> list[Notice]:
    gaps = {name: abs(fit["fitted"] - fit["value"]) / fit["std_error"] for name, fit in fits.items()}
    far = [
        f"{name} ({fits[name]['fitted']:.4g} for {fits[name]['value']:.4g}, {gap:.1f} standard errors away)"
        for name, gap in gaps.items()
        if gap > _FAR
    ]
    cause = f"The model misses the survey's value of {', '.join(far)}."
    return [notice("micro_misfit", cause, severity="grave" if max(gaps.values()) > _VERY_FAR else None)] if far else []
