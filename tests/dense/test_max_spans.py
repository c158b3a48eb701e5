"""The binary tree with the most correct spans, where a model's own trees are not binary."""

from helpers import exact_model

import dopgpu


def best(trees, sentence, **options):
    return str(exact_model(trees, estimator="pcfg").parse([sentence], objective="max-spans", **options)[0])


def test_labels_do_not_divide_a_span_s_posterior():
    left = [f"(S ({label} (P x) (P x)) (P x))" for label in "AABC"]
    right = ["(S (P x) (D (P x) (P x)))"] * 3
    assert best(left + right, "x x x") == "(S (A (P x) (P x)) (P x))"


def test_a_unary_chain_is_one_span():
    left = ["(S (A (B (C (P x) (P x)))) (P x))"] * 2
    right = ["(S (P x) (D (P x) (P x)))"] * 3
    assert best(left + right, "x x x") == "(S (P x) (D (P x) (P x)))"


def test_a_flat_phrase_is_split_unless_it_is_constrained():
    trees = ["(S (A (P x) (P x) (P x)) y)"]
    assert best(trees, "x x x y") == "(S (A (P x) (A (P x) (P x))) y)"
    assert best(trees, "x x x y", constraints=[dopgpu.Constraints(forbidden=[(1, 3)])]) == trees[0]


def test_one_word():
    assert best(["(S (A (P x)))"], "x") == "(S (P x))"
    assert best(["(S x)"], "x") == "(S x)"
