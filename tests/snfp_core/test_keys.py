import numpy as np
from scipy import stats

from snfp_core import keys


def by_hand(text):
    key, data = 0x9E3779B97F4A7C15, text.encode()
    for start in range(0, len(data), 8):
        key = ((key ^ int.from_bytes(data[start : start + 8], "little")) + 0x9E3779B97F4A7C15) % 2**64
        key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
        key ^= key >> 31
    return key


def test_keys_are_pinned_and_ignore_their_neighbours():
    texts = ["2:40", "", "a much longer id than the others", "café"]
    assert keys.text_keys(texts).tolist() == [by_hand(text) for text in texts]
    assert keys.salt(7, "shuffle") == by_hand("7/shuffle")


def test_the_shuffle_is_uniform_over_sorted_markets():
    store, week = np.indices((200, 100)).reshape(2, -1)
    ids = keys.text_keys(f"{s}:{w}" for s, w in zip(store, week, strict=True))
    order, other = keys.shuffle_order(ids, 0), keys.shuffle_order(ids, 1)
    assert stats.chisquare(np.bincount(keys.shard_of(order, 13))).pvalue > 0.001
    assert stats.chisquare(np.bincount(store[np.argsort(order)[:4000]])).pvalue > 0.001
    assert abs(stats.spearmanr(order, other).statistic) < 0.03
    assert (np.diff(keys.shard_of(np.sort(order), 13)) >= 0).all()
