"""The results of a run, as stored in results.json. docs/outputs.md says what each entry means.

Each stage gives some of the keys, and a run stored by an earlier release may lack any, so all are optional.
"""

from collections.abc import Mapping
from types import UnionType
from typing import Any, Literal, TypedDict, Union, get_args, get_origin, get_type_hints, is_typeddict

from snfp_core.notices import Notice, gravest_first
from snfp_core.wording import counted

FORMAT = 1


class ParameterEstimate(TypedDict, total=False):
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float
    single_pass: float
    first_step: float
    pilot: float


class Covariance(TypedDict):
    names: list[str]
    matrix: list[list[float | None]]


class Method(TypedDict, total=False):
    method: str
    refined: bool
    weighting: str
    weights_by: str
    zeros: str
    optimal_instruments: bool
    cluster: str
    clusters: int
    small_sample_factor: float
    degrees_of_freedom: float | None
    integration: str
    nodes: int | None
    pilot_markets: int
    passes: int
    from_last_estimate: bool


class Overidentification(TypedDict):
    statistic: float
    df: int
    p_value: float


class Identification(TypedDict):
    """Of one endogenous term or taste parameter, given the others."""

    conditional_f: float
    bias: float  # in standard errors


class SearchStep(TypedDict):
    weighting: str
    objective: float
    step: float  # in standard errors


class Diagnostics(TypedDict, total=False):
    objective: float
    overidentification: Overidentification | None
    first_stage_f: dict[str, float]
    identification: dict[str, Identification]
    effective_clusters: dict[str, float]
    two_way_errors: dict[str, float]
    integration_error: float | None
    failed_markets: int
    refinement: list[SearchStep]
    single_pass_distance: float | None
    projection_share: float | None
    serial_correlation: float | None
    positive_price_share: float


class FirstRound(TypedDict, total=False):
    """With the user's own instruments, before the optimal ones. Its J is that of `Diagnostics`."""

    parameters: dict[str, ParameterEstimate]
    instruments: int
    objective: float
    identification: dict[str, Identification]


class SupplySummary(TypedDict, total=False):
    """Of the rows in the supply moments, at the estimate. The costs' coefficients are among the parameters."""

    form: str
    conduct: str
    rows: int
    lowest_cost: float | None
    clipped_costs: int
    demand_shock_sd: float
    cost_shock_sd: float
    shock_covariance: float
    shock_correlation: float
    assumed_covariance: float | None
    covariance_slopes: dict[str, float]  # d estimate / d assumed covariance


class MicroFit(TypedDict, total=False):
    statistic: str
    among: str
    markets: str | None
    market_weights: str
    survey: str | None
    sampled: str  # whom the observations are of
    observations: int | None
    households: int  # where the value is worked out from purchases
    value: float
    std_error: float  # of the value
    fitted: float


class LogitEstimates(TypedDict):
    parameters: dict[str, ParameterEstimate]


class MeanElasticities(TypedDict, total=False):
    price_cap: float | None
    own_price_mean: float
    own_price_std_error: float | None
    own_price_lower: float | None
    own_price_upper: float | None
    own_price_sd: float
    own_price_weighted: float
    cross_price_mean: float
    cross_price_std_error: float | None
    cross_price_lower: float | None
    cross_price_upper: float | None
    cross_price_sd: float
    cross_price_weighted: float
    category_mean: float
    category_std_error: float | None
    category_lower: float | None
    category_upper: float | None
    diversion_outside_mean: float
    diversion_outside_std_error: float | None
    diversion_outside_lower: float | None
    diversion_outside_upper: float | None
    logit: dict[str, dict[str, float]]
    nodes: int | None
    unavailable: str | None


class Markups(TypedDict, total=False):
    conduct: str
    ownership: str
    markup_mean: float | None
    markup_std_error: float | None
    markup_lower: float | None
    markup_upper: float | None
    lerner_mean: float | None
    lerner_std_error: float | None
    lerner_lower: float | None
    lerner_upper: float | None
    cost_mean: float | None
    cost_std_error: float | None
    cost_lower: float | None
    cost_upper: float | None
    negative_costs: int
    rows: int
    unavailable: str | None


class Surplus(TypedDict, total=False):
    mean: float | None
    std_error: float | None
    lower: float | None
    upper: float | None
    unavailable: str | None


class ConductModel(TypedDict):
    lack_of_fit: float
    p_value: float  # of the model confidence set
    negative_costs: int
    clipped_costs: int


class ConductPair(TypedDict, total=False):
    first: str
    second: str
    statistic: float | None  # negative where the first fits better
    p_value: float | None
    effective_f: float | None
    rho: float | None


class ConductTest(TypedDict, total=False):
    rows: int
    markets_left_out: int
    instruments: int
    models: dict[str, ConductModel]
    pairs: list[ConductPair]
    unavailable: str | None


class FirmOutcome(TypedDict, total=False):
    rows: int
    share_of_sales: float
    price_change_mean: float | None
    price_change_std_error: float | None
    price_change_lower: float | None
    price_change_upper: float | None
    price_change_weighted: float | None
    share_change: float | None
    profit_before: float | None
    profit_after: float | None
    profit_change: float | None
    profit_change_std_error: float | None
    profit_change_lower: float | None
    profit_change_upper: float | None
    upp: float | None
    upp_net: float | None
    pass_through: float | None
    upp_pass_through: float | None


class ScenarioOutcome(TypedDict, total=False):
    description: str
    markets: int
    no_equilibrium: int
    price_change_mean: float | None
    price_change_std_error: float | None
    price_change_lower: float | None
    price_change_upper: float | None
    inside_share_change: float | None
    inside_share_change_std_error: float | None
    inside_share_change_lower: float | None
    inside_share_change_upper: float | None
    surplus_change_mean: float | None
    surplus_change_std_error: float | None
    surplus_change_lower: float | None
    surplus_change_upper: float | None
    profit_change: float | None
    profit_change_std_error: float | None
    profit_change_lower: float | None
    profit_change_upper: float | None
    pass_through: float | None
    tax_revenue: float | None
    firms: dict[str, FirmOutcome]
    unavailable: str | None


class SubsampleSummary(TypedDict, total=False):
    fraction: float
    refined: bool
    replications: int
    failed: int
    markets_mean: float
    unit: str
    own_price_mean: dict[str, float | None]
    parameters: dict[str, dict[str, float | None]]


class OtherEstimate(TypedDict, total=False):
    """What a variant, a group and an earlier run have in common."""

    markets: int
    rows: int
    parameters: dict[str, ParameterEstimate]
    warnings: list[Notice]
    unavailable: str | None


class Variant(OtherEstimate, total=False):
    elasticities: MeanElasticities
    method: Method
    first_round: FirstRound
    conduct_test: ConductTest


class Group(OtherEstimate, total=False):
    by: str
    group: Any  # its label
    clusters: int
    own_price_mean: float | None


class EarlierRun(OtherEstimate, total=False):
    created: str
    own_price_mean: float | None


class CellEstimate(TypedDict, total=False):
    keys: dict[str, Any]
    converged: bool
    reason: str | None  # why it has no estimate
    folder: str | None  # of its own results, below the run's
    markets: int
    rows: int
    parameters: dict[str, ParameterEstimate]
    method: Method
    elasticities: MeanElasticities
    markups: Markups
    surplus: Surplus
    scenarios: dict[str, ScenarioOutcome]
    conduct_test: ConductTest
    warnings: list[Notice]


class CoverageBreak(TypedDict, total=False):
    week: int


class Coverage(TypedDict, total=False):
    breaks: list[CoverageBreak]


class DataDescription(TypedDict, total=False):
    layout: str
    files: int
    price_unit: str
    input_rows: int
    stores: int
    weeks: int
    products: int
    markets: int
    rows: int
    summary: dict[str, dict[str, float]]
    zero_sales: dict[str, float]
    coverage: Coverage
    notes: list[str]


class LedgerEntry(TypedDict, total=False):
    reason: str
    description: str
    rows: int
    revenue_share: float
    examples: list[Any]


class Results(TypedDict, total=False):
    format: int
    converged: bool
    created: str
    markets: int
    rows: int
    moment_rows: int
    parameters: dict[str, ParameterEstimate]
    covariance: Covariance
    taste_covariance: dict[str, ParameterEstimate]
    first_round: FirstRound
    micro: dict[str, MicroFit]
    method: Method
    logit: dict[str, LogitEstimates]
    supply: SupplySummary
    diagnostics: Diagnostics
    elasticities: MeanElasticities
    markups: Markups
    surplus: Surplus
    scenarios: dict[str, ScenarioOutcome]
    conduct_test: ConductTest
    subsamples: list[SubsampleSummary]
    groups: list[Group]
    variants: dict[str, Variant]
    cells: list[CellEstimate]
    cell: dict[str, Any]  # in one cell's own results: its keys
    data: DataDescription
    ledger: list[LedgerEntry]
    history: list[EarlierRun]
    warnings: list[Notice]
    seconds: dict[str, float]
    settings: dict[str, Any]
    versions: dict[str, str]


def merged(*parts: Results) -> Results:
    """The parts as one. Warnings, diagnostics and timings gather, and any other key is the last part's."""
    whole: Results = {}
    warnings: list[Notice] = []
    diagnostics: Diagnostics = {}
    seconds: dict[str, float] = {}
    for part in parts:
        whole.update(part)
        warnings += [found for found in part.get("warnings", []) if found not in warnings]
        diagnostics.update(part.get("diagnostics", {}))
        seconds.update(part.get("seconds", {}))
    whole["warnings"] = gravest_first(warnings)
    whole["diagnostics"] = diagnostics
    if seconds:
        whole["seconds"] = seconds
    return whole


def about_rounds(results: Mapping[str, Any]) -> list[str]:
    """What a summary says of optimal instruments, if stored results rest on them."""
    if not (first := results.get("first_round")):
        return []
    used = counted(first["instruments"], "instrument") if first.get("instruments") else "your own"
    text = f"The estimate uses optimal instruments, made from a first round with {used}"
    test = (results.get("diagnostics") or {}).get("overidentification") or {}
    if None in (test.get("statistic"), test.get("df"), test.get("p_value")):
        return [f"{text}, which gives no test of overidentification."]
    return [f"{text}, whose J is {test['statistic']:.2f} (df = {test['df']}, p = {test['p_value']:.2g})."]


def conduct_label(results: Mapping[str, Any]) -> str:
    """What the markups of stored results assume, in a word or two."""
    markups = results.get("markups") or {}
    whose = {"weights": ", profit weights", "product": ", by product"}.get(markups.get("ownership") or "", "")
    model = markups.get("conduct") or "bertrand"
    return model if model == "single_product" else model + whose


def about_conduct(results: Mapping[str, Any]) -> list[str]:
    """What a summary says of the test of conduct, if stored results have one."""
    models = (results.get("conduct_test") or {}).get("models") or {}
    known = {
        name: one for name, one in models.items() if one and None not in (one.get("lack_of_fit"), one.get("p_value"))
    }
    if len(known) < 2:
        return []
    best, *others = sorted(known, key=lambda name: known[name]["lack_of_fit"])
    verdicts = [
        f"{name} is {'' if known[name]['p_value'] < 0.05 else 'not '}rejected (p = {known[name]['p_value']:.2g})"
        for name in others
    ]
    return [f"Of the models of conduct, {best} fits best. At the 5% level, {', and '.join(verdicts)}."]


def misfit(value: Any, kind: Any, place: str = "") -> str | None:
    """The first place where stored JSON departs from its record. Any key may be absent, null or unknown to us."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return None if value is None else misfit(value, arguments[0], place)
    if kind is Any:
        return None
    if origin is list and isinstance(value, list):
        parts = [(item, arguments[0], f"{place}[{index}]") for index, item in enumerate(value)]
    elif (origin is dict or is_typeddict(kind)) and isinstance(value, dict):
        kinds = dict.fromkeys(value, arguments[1]) if origin is dict else get_type_hints(kind)
        known = [key for key, item in value.items() if key in kinds and item is not None]
        parts = [(value[key], kinds[key], f"{place}.{key}".lstrip(".")) for key in known]
    else:
        plain: Any = {int: (int, float), float: (int, float), bool: bool, str: str}.get(
            str if origin is Literal else kind, ()
        )
        return None if isinstance(value, plain) else place
    return next(filter(None, (misfit(*part) for part in parts)), None)
