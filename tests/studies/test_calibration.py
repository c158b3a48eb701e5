"""Calibration, against listed parses and on trees that the model itself has drawn."""

from collections import defaultdict

import oracle
import pytest
from enumeration import case
from helpers import exact_model

import dopgpu


def test_a_bracket_counts_by_its_probability_and_not_its_repeats():
    """Over "x", A stands on T with the probability 1/2, and on another A otherwise."""
    model = exact_model(["(S (A (A (T x))))", "(S (T x))", "(S (T x))", "(S (T x))"], estimator="pcfg")
    (row,) = dopgpu.calibration(model, ["(S (A (T x)))", "(S (T x))"], prune=0)
    assert row == pytest.approx((0.2, 0.3, 2, 0.25, 0.5, 0.5))


def test_against_enumeration():
    model, _, _, truths = case(0, "numba")
    gold = [tree for truth in truths for tree in list(truth)[:3]]
    pairs = defaultdict(list)
    for tree in gold:
        (truth,) = (truth for truth in truths if tree in truth)
        for label, start, end in {span for parse in truth for span in oracle.spans(parse)}:
            if label != "S" and end - start > 1:  # A and B are tags too
                p = sum(value for parse, value in truth.items() if (label, start, end) in oracle.spans(parse))
                pairs[min(int(p * 3), 2)].append((p, (label, start, end) in oracle.spans(tree)))
    rows = dopgpu.calibration(model, map(oracle.show, gold), bins=3, prune=0)
    expected = [(len(own), *(sum(each) / len(own) for each in zip(*own))) for _, own in sorted(pairs.items())]  # noqa: B905
    assert [row[2:5] for row in rows] == [pytest.approx(row) for row in expected]


def test_a_model_is_calibrated_on_its_own_trees():
    model = exact_model(oracle.random_treebank(3, size=30), estimator="pcfg")
    trees = model.generate(600, max_words=5)
    rows = dopgpu.calibration(model, trees, bins=20, prune=0)
    assert len(rows) > 1 and all(abs(row.right - row.mean) < 4 * row.standard_error + 1e-9 for row in rows)


def test_the_plot_and_sentences_without_a_parse():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    trees = dopgpu.demo_treebank()
    model = dopgpu.train(trees[::2], ensemble=True)
    gold = [*trees[1:12:2], "(TOP)"]
    with pytest.warns(dopgpu.DopWarning, match="of 7 sentences have no parse"):
        rows = dopgpu.calibration(model, gold, gold_tags=True)
        ax = dopgpu.plot_calibration(model, gold, gold_tags=True, label="ensemble", ax=figure.subplots())
    assert ax.containers[0].lines[0].get_xydata().tolist() == [[row.mean, row.right] for row in rows]
    with pytest.raises(dopgpu.DopError, match="no sentence has a parse"):
        dopgpu.calibration(model, [])
