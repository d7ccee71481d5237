"""Which columns a model may use, found without loading the formula library."""

import re

from snfp_core.settings import LISTING, Spec


def needs(spec: Spec) -> tuple[str, ...]:
    """Every name in the model's settings. Names of functions are among them, and match no column."""
    model = spec.model
    text = " ".join([model.linear, model.random, model.instruments, *model.absorb, *model.endogenous])
    if spec.supply:
        text = " ".join([text, spec.supply.costs, spec.supply.instruments, *spec.supply.absorb])
    for moment in spec.micro.values():
        text = " ".join([text, moment.mean, *moment.covariance, moment.among, moment.markets, moment.sampled])
    text = re.sub(r"'[^']*'|\"[^\"]*\"", " ", text)
    names = {quoted or bare for quoted, bare in re.findall(r"`([^`]+)`|([^\W\d]\w*)", text)}
    named = ({spec.estimation.weights_by} - {"market"}) | ({model.nests} - {""})
    named |= set(LISTING if spec.conduct.ownership else ())
    return tuple(sorted(names | named | set(spec.estimation.cluster_columns)))
