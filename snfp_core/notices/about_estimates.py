"""The warnings about the model, the estimate and what follows from it.

`design.advice.followed` names the remedies that a config already follows.
"""

from snfp_core.notices.kinds import Kind

_TAKE_OUT = {"take_out": "Take them out of the model."}
_INVERSION = {
    "outliers": "That happens when sigma times a random term is extreme, so look for outlying prices or shares.",
    "bounds": "Bounds on sigma under [estimation] bounds may help.",
}
_LOGNORMAL = {"lognormal_price": "Make the price coefficient lognormal under [model]."}
_NEST_SUMS = {"nest_sums": "For rho, try instruments that describe the nest, such as nest_sum(1) or nest_sum(x)."}
_REFINE = {"refine": "Set [estimation] refine = true."}

ABOUT_ESTIMATES = {
    # The model's columns
    "unused_columns": Kind("grave", gist="A column that looks like part of the model has no effect"),
    "absorbed_terms": Kind("note", _TAKE_OUT, gist="The fixed effects leave no variation in some terms"),
    "collinear_terms": Kind("note", _TAKE_OUT, gist="Collinear terms were dropped"),
    "collinear_instruments": Kind("note", _TAKE_OUT, gist="Collinear instruments were dropped"),
    "singletons": Kind(
        "note",
        {"coarser": "If there are many, absorb a coarser effect."},
        gist="Some levels of a fixed effect have a single row",
    ),
    "missing_instruments": Kind(
        "caution", {"fill": "Fill the gaps if you expected none."}, gist="Some rows lack an instrument"
    ),
    "single_product_nests": Kind("note", gist="A nest never has two products in one market"),
    "unknown_without_sale": Kind("note", gist="Rows without a sale lack a term"),
    "no_zero_rows": Kind(
        "caution",
        {"add_rows": "If products that didn't sell have no row, add one for each, with a share of zero."},
        gist="No row has a share of zero",
    ),
    "micro_surveys": Kind(
        "caution",
        {"survey": "If they come from one sample, give them the same survey, or the errors may be too small."},
        gist="Some micro moments may come from one survey, and count as independent",
    ),
    "panel_coverage": Kind(
        "grave",
        {"markets": "Name those that the panel covers under the moment's `markets`."},
        gist="The households' purchases cover only some of the markets",
    ),
    "purchases_left_out": Kind(
        "note",
        {"ids": "If you expected none, check how the table spells its ids."},
        gist="Some of the households' purchases are not in the markets",
    ),
    "micro_misfit": Kind(
        "caution",
        {
            "population": "Check that the agents describe the survey's population, in the same units.",
            "demographics": "If they do, let tastes depend on that trait under [model] demographics.",
        },
        gist="The model misses a micro moment",
    ),
    # The estimate
    "zero_sales": Kind(
        "grave",
        {
            "exponential": 'Set [estimation] zeros = "exponential", which uses every row.',
            "pool": "Pool the weeks with [markets] period, so that fewer are without a sale.",
            "fill_instruments": "Give the instruments for every week, sold or not.",
            "min_mean_units": "Or set [markets] min_mean_units = 10, which takes moments from fast sellers alone.",
            "higher_minimum": "Or raise [markets] min_mean_units.",
        },
        gist="Products that didn't sell are left out",
    ),
    "weak_instruments": Kind(
        "grave", {"stronger": "Find instruments that predict these terms better."}, gist="The instruments are weak"
    ),
    "weak_identification": Kind(
        "grave",
        {
            "one_each": "Each endogenous term and each taste parameter needs a strong instrument of its own. Drop "
            "instruments that predict little, or simplify the model.",
            "rival_instruments": "For tastes, try instruments that describe rivals, such as local() or quadratic().",
            **_NEST_SUMS,
        },
        gist="Some parameters are weakly identified",
    ),
    "weighting_matters": Kind(
        "grave",
        {"compare": 'Compare sets of instruments, and report weighting = "2sls" beside this estimate.'},
        gist="The estimate depends on the weights",
    ),
    "rounds_disagree": Kind(
        "grave",
        {"report_both": "Report both rounds, and try other effects or a richer model."},
        gist="The two rounds of estimation disagree",
    ),
    "clustering_matters": Kind(
        "grave",
        {"two_way": 'Set [estimation] cluster = ["store", "week"].'},
        gist="The standard errors depend on the clusters",
        touches="errors",
    ),
    "few_clusters": Kind(
        "grave",
        {"finer": "Cluster at a finer level if its shocks are independent.", "more": "More data would settle it."},
        gist="There are few clusters",
        touches="errors",
    ),
    "dominant_clusters": Kind(
        "grave",
        {"tails": "Look for outliers in the instruments, and take logs or ranks."},
        gist="A few clusters decide the estimate",
        touches="errors",
    ),
    "serial_correlation": Kind(
        "grave",
        {
            "no_lags": "Take lagged prices out of the instruments.",
            "hausman": "Costs or hausman(price) can replace them.",
            "product_store_effects": "Absorb product-by-store effects, which take out what lasts longest.",
        },
        gist="Demand shocks persist, so lagged prices are no instruments",
    ),
    "parameter_at_bound": Kind(
        "grave", {"widen": "Widen [estimation] bounds."}, gist="A parameter stopped at its bound"
    ),
    "sigma_at_zero": Kind(
        "caution",
        {
            "rival_instruments": "Instruments that describe rivals, such as local() or quadratic(), may find one.",
            "optimal": "[estimation] optimal_instruments = true makes more of the instruments that you have.",
            "drop": "The model may do as well without the random coefficient.",
        },
        gist="A spread of tastes is estimated at zero",
    ),
    "rho_at_zero": Kind(
        "caution",
        {"other_nests": "Try other nests, or none.", **_NEST_SUMS},
        gist="A nesting parameter is estimated at zero",
    ),
    "rho_near_one": Kind(
        "caution",
        {
            "valid": "Instruments that move with demand shocks push rho towards 1, as does a count of the products "
            "that sold where many didn't. So do effects of each market and nest.",
            **_NEST_SUMS,
        },
        gist="A nesting parameter is near one",
    ),
    "overidentification_rejected": Kind(
        "caution",
        {"effects": "Absorb fixed effects.", "compare": "Compare sets of instruments and controls."},
        gist="The instruments disagree with one another",
    ),
    "several_optima": Kind(
        "caution",
        {"starts": "Try other values in [estimation] start, or stronger instruments."},
        gist="The objective has several optima",
    ),
    "integration_error": Kind(
        "caution",
        {
            "more_nodes": 'Raise [integration] nodes, or use method = "auto".',
            "fewer_tastes": "The finest rule is in use. Fewer random coefficients would need fewer nodes.",
        },
        gist="A finer integration rule would move the estimate",
    ),
    "inversion_failed": Kind("caution", _INVERSION, gist="Some markets' shares could not be inverted"),
    "clipped_costs": Kind(
        "caution",
        {"floors": 'Try another [supply] lowest_cost, or form = "linear" without one.'},
        gist="Some implied costs were raised to a floor",
    ),
    "upper_root": Kind(
        "grave",
        {"steeper": "Take price out of [estimation] start and bounds, or start from more elastic demand."},
        gist="The covariance restriction was solved at its upper root",
    ),
    # The single pass. Where the estimate is refined, these three are one note.
    "pilot_unidentified": Kind("grave", _REFINE, gist="The single pass held a parameter fixed"),
    "projection_binds": Kind(
        "grave",
        {**_REFINE, "steady": "A smaller gamma_0 or a larger pilot_markets steadies the pass."},
        gist="The single pass often met its bounds",
    ),
    "single_pass_far": Kind(
        "grave",
        {**_REFINE, "closer": "More epochs or a smaller gamma_0 bring it closer."},
        gist="The single pass ended far from the full-sample estimate",
    ),
    # Elasticities and studies
    "elasticities_withheld": Kind(
        "grave",
        {"by_hand": "Work them out from the coefficients, or take the term out."},
        gist="There are no elasticities, as a term is made from the shares",
    ),
    "negative_cross_elasticity": Kind(
        "grave",
        {"effects": "Absorb product and store effects.", "controls": "Check that promotions are among the controls."},
        gist="Rivals lose sales when a price rises",
    ),
    "upward_sloping_demand": Kind("grave", _LOGNORMAL, gist="Some sales rise with their price"),
    "positive_price_coefficients": Kind(
        "caution",
        {**_LOGNORMAL, "price_cap": "Or set [elasticities] price_cap."},
        gist="Some consumers would rather pay more",
    ),
    "negative_costs": Kind(
        "caution",
        {"check": "Check the instruments, or whether firms price this way."},
        gist="Some implied costs are negative",
        touches="markups",
    ),
    "elasticities_failed": Kind("caution", _INVERSION, gist="Some markets have no elasticities"),
    "no_equilibrium": Kind(
        "grave", _LOGNORMAL, gist="A scenario has no equilibrium in some markets", touches="scenarios"
    ),
    "merger_without_effect": Kind(
        "caution",
        {"by_firm": 'Use "bertrand" or "cournot" to see what a merger does.'},
        gist="Under this conduct a merger changes nothing",
        touches="scenarios",
    ),
    "weak_conduct_test": Kind(
        "caution",
        {"few_strong": "Use two to nine instruments that move the models' markups apart, such as rivals' costs."},
        gist="The instruments hardly tell the models of conduct apart",
        touches="markups",
    ),
    "partial_conduct_test": Kind(
        "caution",
        {**_LOGNORMAL, "linear": "Linear costs need no floor."},
        gist="The test of conduct leaves out markets, or clips costs",
        touches="markups",
    ),
    "conduct_rejected": Kind(
        "caution",
        {"other_model": "Compare the markups and scenarios under that [conduct] model."},
        gist="Another model of conduct fits better than the one that markups assume",
        touches="markups",
    ),
    "unmatched_weights": Kind(
        "caution",
        {"correct": "Correct the table, unless that is as you meant it."},
        gist="Some profit weights match no firm, or some markets have none",
        touches="markups",
    ),
    "failed_replications": Kind(
        "caution", {"larger": "Use larger fractions."}, gist="Some subsamples gave no estimate"
    ),
    "subsamples_held": Kind(
        "caution",
        {"refine_subsamples": "Set [subsamples] refine = true."},
        gist="The subsamples hold a parameter fixed",
    ),
    "subsamples_astray": Kind(
        "caution",
        {"refine_subsamples": "Set [subsamples] refine = true."},
        gist="The subsamples rest on an unsteady single pass",
    ),
    "subsamples_refined": Kind(
        "note",
        {"both": "Set [subsamples] refine = true to have the single passes too."},
        gist="The subsamples were refined",
    ),
    "variant_failed": Kind("caution", gist="A variant has no estimate"),
    "cell_failed": Kind("caution", gist="Some cells have no estimate"),
    "study_failed": Kind("caution", gist="Some cells lack a study"),
}
