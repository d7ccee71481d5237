import pytest

from snfp_core.wording import counted, percent


def test_a_noun_and_its_verb_agree_with_their_count():
    assert [counted(count, "price") for count in (0, 1, 2000)] == ["0 prices", "1 price", "2,000 prices"]
    assert [counted(count, "row has", "rows have") for count in (1, 2)] == ["1 row has", "2 rows have"]


@pytest.mark.parametrize(
    ("fraction", "said"),
    [
        (0, "0%"),
        (6.2e-7, "under 0.01%"),
        (-6.2e-7, "about 0%"),
        (0.00031, "0.031%"),
        (0.01, "1.0%"),
        (0.0999, "10%"),
        (0.318, "32%"),
        (0.996, "over 99%"),
        (1, "100%"),
        (18.2, "1,820%"),
    ],
)
def test_a_percentage_never_turns_some_into_none_or_most_into_all(fraction, said):
    assert percent(fraction) == said
