"""Keyed randomness: every random choice is a hash of the seed, a purpose and a market's id.

Results therefore don't depend on row order, file split or worker count. Changing a constant here changes every
user's shuffle, so the tests pin the values.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIX_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_SHARD_ROWS = 131_072


def mix(values: Keys) -> Keys:
    """A bijection of 64-bit words in which every input bit moves every output bit (SplitMix64's constants)."""
    for shift, multiplier in MIX_STEPS:
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(multiplier)
    return values


def text_keys(texts: Iterable[str]) -> Keys:
    """One key for each text, from its UTF-8 bytes alone."""
    encoded = np.array([text.encode() for text in texts], dtype=np.bytes_)
    width = -(-encoded.itemsize // 8)
    words = encoded.astype(f"S{8 * width}").view("<u8").reshape(len(encoded), width)
    keys = np.full(len(encoded), GOLDEN)
    for word in words.T:
        # Padding is skipped, so a key doesn't depend on the longest text beside it.
        keys = np.where(word != 0, mix((keys ^ word) + GOLDEN), keys)
    return keys


def salt(seed: int, *purpose: object) -> np.uint64:
    """A word that separates one use of the seed from all others."""
    return text_keys(["/".join(map(str, (seed, *purpose)))])[0]


def keyed(keys: Keys, seed: int, *purpose: object) -> Keys:
    """Uniform words, one for each key, independent across seeds and purposes."""
    return mix(keys ^ salt(seed, *purpose))


def shuffle_order(keys: Keys, seed: int) -> Keys:
    """Markets are visited in ascending order of this word. The pilot is the first of them."""
    return keyed(keys, seed, "shuffle")


def shard_count(rows: int) -> int:
    """Shards small enough to hold in memory, and for small data still several, so that workers share the work."""
    return max(-(-rows // _SHARD_ROWS), min(rows // 16_384, 8), 1)


def shard_of(order: Keys, shards: int) -> NDArray[np.int64]:
    """Shards are equal ranges of the shuffle order, so the order doesn't depend on their number."""
    return (((order >> np.uint64(32)) * np.uint64(shards)) >> np.uint64(32)).astype(np.int64)
