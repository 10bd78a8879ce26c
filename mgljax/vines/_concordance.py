"""Kendall's tau of many pairs of columns at once, with ties and weights, in n log n steps."""

import numpy as np

from ..runtime._threads import in_threads

_ELEMENTS_AT_ONCE = 1 << 16


def _dense_ranks(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each line: ranks from 0 without gaps, and the weight of the pairs of rows that are not tied."""
    order, ranks = np.argsort(values, axis=1), np.zeros(values.shape, np.int64)
    ordered = np.take_along_axis(values, order, axis=1)
    np.put_along_axis(ranks, order[:, 1:], np.cumsum(ordered[:, 1:] != ordered[:, :-1], axis=1), axis=1)
    tied = [np.sum(np.bincount(own, weights) ** 2) for own in ranks]
    return ranks, 0.5 * (weights.sum() ** 2 - np.array(tied))


def _inversions(ranks: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each line, the weight of the pairs in which the earlier rank is higher: by merging blocks that double."""
    lines, rows = ranks.shape
    bits = (rows - 1).bit_length()
    size = 1 << bits
    # A key is a rank and then a position, so equal ranks keep their order. The padding is higher than any rank.
    keys = np.full((lines, size), rows, np.int32 if bits < 15 else np.int64)
    keys[:, :rows] = ranks
    keys = (keys << bits) | np.arange(size, dtype=keys.dtype)
    padded, total = None if weights is None else np.pad(weights, ((0, 0), (0, size - rows))), np.zeros(lines)
    for level in range(bits):
        half = 1 << level
        keys.reshape(-1, 2 * half).sort(axis=1)
        is_later = (keys >> level) & 1
        if padded is None:
            # Each inversion moves one key of a block's later half a place forward.
            places = (np.arange(size) % (2 * half)).astype(float)
            total += places @ (places >= half) - np.einsum("lr,r->l", is_later, places)
        else:
            own = np.take_along_axis(padded, keys & (size - 1), axis=1)
            later = own * is_later
            total += np.sum((own - later) * np.cumsum(later.reshape(-1, 2 * half), axis=1).reshape(lines, -1), axis=1)
    return total


def kendall_taus(columns: np.ndarray, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tau-b of the listed pairs of lines of ``columns``, whose rows count as often as their weights say.

    It is 0 where a line is constant.
    """
    rows, weights = columns.shape[1], weights / weights.max()
    ranks, untied = _dense_ranks(columns, weights)
    has_ties, is_weighted = ranks.max(axis=1) < rows - 1, weights.min() < 1
    step = max(1, _ELEMENTS_AT_ONCE // rows)

    def run(start: int) -> np.ndarray:
        first, second = pairs[start : start + step].T
        joint, either = ranks[first] * rows + ranks[second], untied[first]
        if has_ties[first].any():
            either = _dense_ranks(joint, weights)[1]
        order = np.argsort(joint, axis=1)
        wrong = _inversions(np.take_along_axis(ranks[second], order, axis=1), weights[order] if is_weighted else None)
        scale = np.sqrt(untied[first] * untied[second])
        both = untied[first] + untied[second] - either
        is_varied = (ranks[first].max(axis=1) > 0) & (ranks[second].max(axis=1) > 0)
        return np.where(is_varied, (both - 2.0 * wrong) / np.where(is_varied, scale, 1.0), 0.0)

    return np.concatenate([np.empty(0), *in_threads(run, range(0, len(pairs), step))])
