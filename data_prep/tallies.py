"""Things that are counted though they remove no row, and the words for them."""

from typing import Literal

from snfp_core.wording import counted

Tally = Literal[
    "in_product_files",
    "unlisted_store_weeks",
    "repeated_store_keys",
    "closed_store_weeks",
    "unlisted_stores",
    "no_firm",
    "summed_repeats",
    "far_prices",
]

# What is counted, and what is said of it. The words suit one as well as many.
_WORDS: dict[Tally, tuple[str, str]] = {
    "in_product_files": ("row", "with a match in the product files"),
    "unlisted_store_weeks": ("store-week", "not in Delivery_Stores"),
    "repeated_store_keys": ("store-week", "of a repeated IRI_KEY, settled by Open and Clsd"),
    "closed_store_weeks": ("store-week", "outside Open and Clsd, given the store's last row"),
    "unlisted_stores": ("row", "whose store is not in that year's store file"),
    "no_firm": ("row", "with no firm, where the product counts as a firm of its own"),
    "summed_repeats": ("row", "with a repeated key, summed"),
    "far_prices": ("price", "kept at over 10 times, or under a tenth of, the store's median for the product"),
}


def in_words(tally: Tally, count: int) -> str:
    noun, remark = _WORDS[tally]
    return f"{counted(count, noun)} {remark}"


def all_in_words(counts: dict[Tally, int]) -> list[str]:
    return [in_words(tally, counts[tally]) for tally in _WORDS if counts.get(tally)]
