"""The pipeline's stages from the design on, one after another in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

import pandas as pd

from snfp_core.data.frames import Roles, require_columns
from snfp_core.data.store import MemoryStore
from snfp_core.estimation.chain import Chain
from snfp_core.files import jsonable
from snfp_core.notebook.fitted import Fitted
from snfp_core.notebook.origin import Inputs
from snfp_core.notebook.result import Result
from snfp_core.results import Results, merged
from snfp_core.studies.groups import estimate_groups
from snfp_core.studies.rerunning import study_subsamples, with_final_instruments
from snfp_core.substitution.changes import names_in, require_known
from snfp_core.substitution.fitted_demand import check_price_cap
from snfp_core.substitution.weights_in_use import check_weights


def result_of(inputs: Inputs, summaries: Mapping[str, pd.DataFrame] | None = None, lazily: bool = False) -> Result:
    """`summaries` are the report's tables that came with the markets.

    `lazily` leaves the elasticities for later, unless a study needs them.
    """
    arguments, chain = inputs.arguments, inputs.chain()
    _check_studies(inputs)
    check_weights(arguments.conduct, chain.sold_frames, chain.run)
    designed = chain.design()
    check_price_cap(arguments.elasticities.price_cap, designed.design.utility, designed.design.problem.terms)
    fitted = Fitted(inputs, chain.conclusion(), dict(summaries or {}), designed)
    if (iterates := chain.iterates()) is not None:
        fitted.summaries["iterates"] = iterates
    settings: Results = {"settings": asdict(arguments)}
    parts = [settings, inputs.account, fitted.conclusion.results]
    if lazily and not (arguments.scenarios or arguments.subsamples or arguments.groups):
        return Result(jsonable(merged(*parts)), fitted, _unmeasured=True)
    return Result(jsonable(merged(*parts, fitted.measured.results, *_studies(chain, fitted))), fitted)


def _check_studies(inputs: Inputs) -> None:
    """A misspelt name must not cost a whole estimate."""
    arguments, columns = inputs.arguments, list(inputs.data)
    roles = Roles.of(columns)
    if arguments.groups:
        require_columns(arguments.groups.by, columns, "[groups] by")
    if arguments.subsamples and arguments.subsamples.unit != "market":
        require_columns([arguments.subsamples.unit], columns, "[subsamples] unit")
    for name, scenario in arguments.scenarios.items():
        require_known(roles, name, scenario, names_in(roles, [inputs.data]))


def _studies(chain: Chain, fitted: Fitted) -> Iterator[Results]:
    arguments, substitution, means = fitted.inputs.arguments, fitted.substitution, fitted.measured.results
    if arguments.scenarios:
        played = fitted.play(arguments.scenarios, not means["surplus"]["unavailable"])
        notices = [found for name, one in played.items() for found in one.notices(f"Scenario {name}")]
        yield {"scenarios": {name: one.outcome() for name, one in played.items()}, "warnings": notices}
    if arguments.subsamples:
        elasticity = means["elasticities"]["own_price_mean"]
        results, fitted.summaries["replications"] = study_subsamples(
            chain, substitution, arguments.subsamples, elasticity, MemoryStore(), MemoryStore()
        )
        yield results
    if arguments.groups:
        yield estimate_groups(with_final_instruments(chain, substitution), arguments.groups, MemoryStore(), chain.run)
