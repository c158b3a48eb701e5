"""The rivals that surprisal's figures stand beside: the trigram model, and the fit to reading times."""

import runpy
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "scripts" / "studies"


def test_the_trigram_sums_to_one_in_any_context():
    generator = np.random.default_rng(0)
    sentences = [[f"w{number}" for number in generator.zipf(1.5, 8)] for _ in range(400)]
    vocabulary = [*{word for words in sentences for word in words}, "<class:any>"]
    trigram = runpy.run_path(FOLDER / "perplexity.py")["Trigram"](sentences, vocabulary)
    for context in [("<s>", "<s>"), ("w1", "w2"), ("w1", "<class:any>"), ("new", "w3"), ("new", "new")]:
        values = [trigram.probability((*context, word)) for word in [*vocabulary, "</s>"]]
        assert sum(values) == pytest.approx(1)
        assert min(values) > 0


def test_only_a_real_predictor_gains_on_held_out_stories():
    held_out = runpy.run_path(FOLDER / "reading_times.py")["held_out"]
    real, error, *noise = np.random.default_rng(0).normal(size=(22, 2000))
    story = np.arange(2000) // 200

    def likelihood(*predictors):
        return held_out(np.column_stack([np.ones(2000), *predictors]), 300 + real + error, story)[1].mean()

    assert likelihood(real) - likelihood() == pytest.approx(np.log(2) / 2, abs=0.03)
    assert likelihood(*noise) < likelihood()
