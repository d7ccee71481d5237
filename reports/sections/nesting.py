"""How much closer the products of a nest are to one another than to the rest."""

from snfp.reports.cells import exists, number
from snfp.reports.elements import Section, Table, by_columns, section
from snfp.reports.reading import dig
from snfp.reports.sections.estimates import with_intervals
from snfp.reports.stored_run import Run


def nests(run: Run) -> Section:
    rhos = {name: entry for name, entry in run.get("parameters").items() if name.partition("[")[0] == "rho"}
    if not (run.nests and rhos):
        return section("nests", "Nests", [])
    about = (
        f"Products are nested by {run.nests}. At a rho of 0 the nests make no difference. The nearer it is to 1, the "
        "more of a product's lost sales stay in its nest."
    )
    values = [dig(entry, "estimate") for entry in rhos.values()]
    factors = [number(1 / (1 - rho) if exists(rho) and rho < 1 else None, 2) for rho in values]
    heads, rows = by_columns(with_intervals(rhos) | {"1 / (1 - rho)": factors})
    notes = [
        "Standard errors are in parentheses. The last column is the factor by which nests raise the own-price "
        "elasticity of a product with a small share of its nest, at given coefficients."
    ]
    return section("nests", "Nests", [about, Table("nests", "Nesting parameters", heads, rows, notes, folded=15)])
