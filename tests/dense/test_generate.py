"""Trees that PCFGs of tensors generate, against enumeration."""

import math
import re
from collections import Counter
from itertools import product

import pytest
import torch
from dense.test_dense import enumerated
from dense.test_low_rank import expanded, factors
from helpers import chi_square_p

from dopgpu import DopError, from_dense, from_low_rank


@pytest.mark.parametrize("kind", ["dense", "low-rank", "simple"])
def test_trees_and_words_come_as_often_as_they_should(kind):
    given = factors(2, 2, 2, None if kind == "simple" else 3, own=(1, 3), tags=2)
    _, rules, roots = dense = expanded(*given)
    grammar = from_dense(*dense) if kind == "dense" else from_low_rank(*given)
    emissions = torch.tensor([[0.3, 0.1], [0.0, 0.2]], dtype=torch.float64).log()
    weights = {}
    for words in [*product(range(2), repeat=2), *product(range(2), repeat=3)]:
        for tree, score in enumerated(emissions.T[list(words)], rules[1], roots[1]).items():
            weights[re.sub(r" (\d)", lambda at, words=words: " " + "ab"[words[int(at[1])]], tree)] = math.exp(score)
    options = {"max_words": 3, "emissions": emissions, "vocabulary": ["a", "b"], "row": 1}
    trees = grammar.generate(4000, **options)
    total = sum(weights.values())
    assert chi_square_p(Counter(map(str, trees)), {tree: weight / total for tree, weight in weights.items()}) > 1e-3
    assert trees[:20] == grammar.generate(20, **options) != grammar.generate(20, seed=1, **options)


def test_without_emissions_the_words_are_the_preterminals():
    grammar = from_low_rank(*factors(1, 2, 1, 2, tags=2), labels=["S", "x", "y"])
    trees = grammar.generate(30, max_words=5)
    assert all(tree.leaves() == tree.tags() and 2 <= len(tree.leaves()) <= 5 for tree in trees)
    assert grammar.generate(0) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"emissions": torch.zeros(2, 5)}, "where T is 3"),
        ({"emissions": torch.zeros(3, 5), "vocabulary": ["a"]}, "list of 5 words"),
        ({"emissions": torch.full((3, 5), -torch.inf), "max_words": 4}, "no tree of at most 4 words"),
        ({"max_words": 1}, "max_words"),
        ({"row": 1}, "row"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(DopError, match=cause):
        from_low_rank(*factors(1, 2, 2, 2)).generate(**options)
