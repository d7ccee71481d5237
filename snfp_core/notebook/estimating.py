"""`estimate`: the pipeline's chain of fitting, on a frame in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from snfp_core.errors import InputError
from snfp_core.model.purchase_table import MemoryPurchases
from snfp_core.notebook.by_cell import CellResults, estimate_cells
from snfp_core.notebook.keywords import TABLES_AND_FRAMES, Arguments, read_arguments, read_cells
from snfp_core.notebook.micro_keyword import split_purchases
from snfp_core.notebook.origin import Inputs
from snfp_core.notebook.result import Result
from snfp_core.notebook.stages import result_of
from snfp_core.notices.raising import warn_of_grave
from snfp_core.settings import refuse_with_micro


def estimate(
    data: Any,
    linear: str | Sequence[str],
    random: str | Sequence[str] | None = "",
    instruments: str | Sequence[str] | None = "",
    *,
    # From sales to markets
    markets: Mapping[str, Any] | None = None,
    sales: Mapping[str, Any] | None = None,
    # The model
    absorb: str | Sequence[str] | None = None,
    endogenous: str | Sequence[str] | None = None,
    correlated: bool = False,
    lognormal: str | Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    nests: str | None = None,
    rho_by_nest: bool = False,
    # Consumers
    agents: Any = None,
    agents_by: str | Sequence[str] | None = None,
    importance_sampling: bool = False,
    demographics: str | Sequence[str] | Mapping[str, str] | None = None,
    integration: Literal["auto", "quadrature", "fresh", "shared", "sobol", "halton"] = "auto",
    nodes: int | None = None,
    # Firms
    supply: Mapping[str, Any] | None = None,
    conduct: Mapping[str, Any] | None = None,
    # Moments and errors
    micro: Mapping[str, Mapping[str, Any]] | None = None,
    weighting: Literal["two_step", "2sls"] = "two_step",
    weights_by: str = "market",
    cluster: str | Sequence[str] | None = None,
    small_sample: bool = True,
    optimal_instruments: bool = False,
    zeros: Literal["drop", "exponential"] | None = None,
    min_mean_units: float | None = None,
    # What follows from the estimate
    price_cap: float | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    subsamples: Mapping[str, Any] | None = None,
    groups: Mapping[str, Any] | None = None,
    cells: Mapping[str, Any] | None = None,
    # The search
    method: Literal["snfp", "nfp"] = "snfp",
    refine: bool = True,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    tolerance: float = 0.01,
    max_passes: int = 100,
    pilot_markets: int = 1000,
    pilot_weighting: Literal["2sls", "identity"] = "2sls",
    epochs: int = 1,
    batch: int = 1,
    gamma_0: float = 1.0,
    a: float = 2 / 3,
    ridge: float = 1e-8,
    seed: int = 0,
    **misspelt: Any,
) -> Result | CellResults:
    """Estimate a random-coefficients logit by GMM, on a frame in memory.

    Consumer i's utility from product j is `X1_j beta + xi_j + X2_j (Sigma nu_i + Pi y_i)` plus a logit error, and the
    moments are `E[Z_j xi_j] = 0`. Most calls need only `data`, the three formulas and `absorb`.

    The keywords are a config's keys, and are checked in the same way. A keyword that takes a dict takes the keys of
    the config's table of that name. `None` stands for any keyword's default.

    Args:
        data: A pandas or polars frame with a row for each market and product. It needs `market_ids`, `shares` and
            `prices`, and may have `product_ids`, `firm_ids`, `clustering_ids`, `store` and `week`. The names
            `market`, `share`, `price`, `product` and `firm` work too. With `markets` it is instead a frame of sales,
            with `store`, `week`, `product`, `units` and `price`, or the path of one.
        linear: The formula of X1, such as `"1 + prices + x"`. Its exogenous terms instrument themselves.
        random: The formula of X2, such as `"0 + prices"`. Without one, the model is the plain logit.
        instruments: The formula of the excluded instruments, such as `"cost + blp(x)"`. By default they are the
            columns `demand_instruments0`, `demand_instruments1` and so on. `lag_price`, `lag2_price` and so on are made
            for you, if the data have `week` and the products' ids.
        markets: How to build markets from sales, as in `{"size": {"peak_multiple": 2}, "top_products": 20}`. Wherever
            a config names a `file`, a frame will do.
        sales: How to read those sales, by the keys of a config's `[data]`, as in `{"columns": {"product": "upc"}}`.
        absorb: Fixed effects, such as `["product_ids:store", "week"]`.
        endogenous: Columns that are endogenous besides price.
        correlated: Whether Sigma is lower triangular, and not diagonal.
        lognormal: The random terms whose coefficient is lognormal, such as `["prices"]`.
        fixed: Taste parameters or rho to hold at a value, by name, as in `{"sigma[x]": 0}`.
        nests: The column that sorts products into nests. The parameter is `rho`.
        rho_by_nest: Whether each nest has a `rho[NAME]` of its own.
        agents: A frame of consumers, with their demographics y, and optionally `weights`, `nodes0` and so on.
        agents_by: The column or columns that link the agents to the data. By default it is the market's id.
        importance_sampling: Whether the agents' weights are taken as they are, whatever their sum.
        demographics: A formula in the agents' columns, or one for each random term, as in `{"prices": "income"}`.
        integration: The rule for integrating over tastes. `"auto"` takes the smallest that is accurate enough.
        nodes: The size of a rule other than `"auto"`. For `"quadrature"` it counts the nodes in each dimension.
        supply: Marginal costs, estimated jointly with demand, as in `{"costs": "1 + w", "instruments": "blp(w)"}`.
            Its other keys are `form`, `absorb`, `lowest_cost` and `covariance`.
        conduct: How firms compete, as in `{"model": "cournot"}`. By default they set prices, as in Bertrand.
            Its `weights` may be a frame with the columns `firm`, `other` and `weight`.
        micro: Micro moments by name, as in `{"buyers": {"mean": "income", "value": 0.4, "observations": 4000}}`.
            A moment's `purchases` is a frame.
        weighting: Two-step GMM, or the weights of 2SLS.
        weights_by: What the two-step weights take as independent: `"market"`, `"row"` or a column.
        cluster: What errors are clustered by: `"market"`, `"row"`, a column or two columns. By default it is
            `clustering_ids`, or else the store, or else the market.
        small_sample: Whether errors and tests have small-sample corrections. PyBLP makes none.
        optimal_instruments: Whether to add a second round, with optimal instruments made from the first.
        zeros: What to do with products that didn't sell: `"drop"` them, or use them in the `"exponential"` moment.
            A share of zero is refused until you choose.
        min_mean_units: Products that average fewer packs than this in a store stay in its markets, and add nothing
            to the moments. The data need a column `units`.
        price_cap: The highest price coefficient that a consumer may have in elasticities, markups and surplus.
        scenarios: What-if runs for the results and the report, by name, as in `{"merger": {"merge": ["A", "B"]}}`.
            `Result.scenario` plays one at any later time.
        subsamples: Estimate again on many random subsamples, as in `{"fractions": [0.05], "replications": 200}`.
            `Result.subsamples` has the outcome.
        groups: Estimate again within each value of some market-level columns, as in `{"by": ["region"]}`.
            `Result.groups` has the outcome.
        cells: One whole estimate for each combination of some columns, as in `{"by": ["category", "year"]}`.
        method: `"snfp"` makes a pilot, an online pass and a refinement. `"nfp"` searches on the full sample alone.
        refine: `False` reports the single online pass, which is the paper's estimator.
        start: Starting values of taste parameters, by name. By default the pilot finds its own.
        bounds: By name, as in `{"sigma[prices]": (0, None)}`. By default each sigma is at least zero.
        tolerance: The search stops when a step is under this many standard errors.
        max_passes: The most passes over the full sample in one search.
        pilot_markets: The markets in the pilot. It grows if they don't identify the parameters.
        pilot_weighting: The pilot's weights. `"identity"` is the paper's choice.
        epochs: The number of online passes, each in a new order.
        batch: The markets in each online update.
        gamma_0: The scale of the online step, `gamma_0 * t**-a`.
        a: The rate at which that step shrinks, strictly between 0.5 and 1.
        ridge: Added to the pilot's standardised covariance of moments before it is inverted.
        seed: Decides the shuffle, the pilot and any draws.
        **misspelt: Any other keyword is refused, and the error offers the nearest spelling.

    Returns:
        A `Result`. With `cells` it is a mapping from each cell's keys to its `Result`, which has `tidy()`,
            `summary()` and `save()` of its own.

    Raises:
        InputError: The data or the settings can't be used. The message names the cause and the fix.
        ConvergenceError: There is no converged estimate, or no unique one.

    Warns:
        GraveWarning: The headline numbers may be wrong. `Result.warnings` also has the milder warnings.
    """
    keywords = {name: value for name, value in locals().items() if name not in (*TABLES_AND_FRAMES, "misspelt")}
    if sales is not None or markets is not None:
        raise InputError("markets: snfp_core.estimate takes markets as they are. To build them, call snfp.estimate.")
    keywords["micro"], purchases = split_purchases(micro)
    arguments = read_arguments(keywords | misspelt)
    estimate_one = partial(_estimate, arguments=arguments, purchases=purchases, allow_zeros=zeros is not None)
    refuse_with_micro(micro, cells=cells)
    if cells is not None:
        by_cell = estimate_cells(data, agents, read_cells(cells), estimate_one)
        warn_of_grave(by_cell.warnings)
        return by_cell
    result = estimate_one(data, agents, lazily=True)
    warn_of_grave(result._known["warnings"])
    return result


def _estimate(
    data: Any, agents: Any, arguments: Arguments, purchases: dict[Path, Any], allow_zeros: bool, lazily: bool = False
) -> Result:
    inputs = Inputs.of(data, agents, arguments, allow_zeros)
    tables = {label: MemoryPurchases.of(frame, inputs.frames.columns) for label, frame in purchases.items()}
    return result_of(replace(inputs, purchases=tables), lazily=lazily)
