"""An estimator in which a fragment goes on at a node the more readily, the better the treebank predicts that node.

A *slot* is one side of a binarized rule, and its *fillers* are the rules or words that the trees have there. As in
Witten and Bell's smoothing, a filler is trusted if it is frequent and its slot has few others. As in Kneser and Ney's,
a subtree then starts fragments only as often as it is cut off from its parent.
"""

import numpy as np

from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees, row_numbers
from dopgpu.grammar.estimation.weights import normalized
from dopgpu.runtime.arrays import Floats
from dopgpu.trees.binarize import label_of

# The terms of the log odds of going on, fitted to held-out WSJ trees as docs/reference/accuracy.md says.
_BASE = -0.6
_EVIDENCE = 0.7  # times the log of the filler's count over the number of different fillers
_SEEN_ONCE = -1.3
_TAG = 1.5
_RIGHT_CHILD = -0.9
_ONLY_CHILD = 0.9
_BESIDE_PHRASE = 0.8  # for a node that trees show


def _log_odds(subtrees: Subtrees) -> Floats:
    """[2, N] of going on in each child; anything where there is none."""
    child = subtrees.child
    side = np.arange(2)[:, None]
    rule = row_numbers(subtrees.symbol, subtrees.word, *subtrees.child_symbol)
    slot = 2 * rule + side
    filler = row_numbers(slot, rule[child])
    seen = np.bincount(filler.ravel(), np.tile(subtrees.count, 2))[filler]
    variety = np.bincount(slot.ravel()[np.unique(filler, return_index=True)[1]])[slot]

    is_shown = np.array([bool(label_of(symbol)) for symbol in subtrees.symbols])[subtrees.child_symbol] & (child >= 0)
    is_tag = subtrees.word[child] >= 0
    return (
        _BASE
        + _EVIDENCE * np.log(seen / variety)
        + _SEEN_ONCE * (seen == 1)
        + _TAG * is_tag
        + _RIGHT_CHILD * side
        + _ONLY_CHILD * (child[1] < 0)
        + _BESIDE_PHRASE * (is_shown & (is_shown & ~is_tag)[::-1])
    )


def adaptive_beta(subtrees: Subtrees, _: float) -> States:
    log_odds = _log_odds(subtrees)
    has_child = subtrees.child >= 0
    size = len(subtrees.count)
    log_alpha = -np.logaddexp(0, log_odds)
    log_beta = -np.logaddexp(0, -log_odds)
    cut_off = np.bincount(subtrees.child[has_child], (subtrees.count * np.exp(log_alpha))[has_child], size)
    starts = cut_off + np.bincount(subtrees.roots, minlength=size)
    return subtrees.weighted(log_alpha, log_beta, normalized(np.log(starts), subtrees.symbol))
