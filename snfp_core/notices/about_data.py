"""The warnings about the input files."""

from snfp_core.notices.kinds import Kind

ABOUT_INPUTS = {
    "stub_vintage": Kind(
        "caution",
        {"one_stub": "Keep one for each vintage."},
        gist="The product stubs don't match the vintages one to one",
    ),
    "partial_weeks": Kind(
        "caution",
        {"filter": "Leave such weeks out with [data.filter] start and end."},
        gist="The sales begin or end inside a week",
    ),
    "copied_table": Kind(
        "caution", {"one_copy": "Keep one of them under [data] path."}, gist="Two sales files look like copies"
    ),
    "filter_unmatched": Kind("caution", {"spelling": "Check its spelling."}, gist="A filter's value matches no row"),
}
