"""How much surprisal adds to a linear fit of the reading times in Natural Stories (Futrell and others, 2021).

    python scripts/studies/reading_times.py natural-stories wsj/train

The folder has the corpus's all_stories.tok and processed_wordinfo.tsv. The baseline predicts a word's mean reading time
from the length and the log frequency of that word and of the two before it. Frequencies are counted in the treebank.
Each model adds its surprisals for the same three words. Every story is predicted by a fit to the other nine.
"""

import argparse
import csv
import string
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas

import dopgpu
from dopgpu import cli
from dopgpu.prefixes.measures import END_OF_SENTENCE

WORDS_BEFORE = 2
# The options of training, and the flags of reading.
MODELS = {"treebank PCFG": ({"estimator": "pcfg"}, []), "DOP": ({}, []), "DOP, with spelling": ({}, ["--spelling"])}


def read_corpus(folder: Path) -> pandas.DataFrame:
    """A row for each word, in order. `item` is its story."""
    options = {"sep": "\t", "quoting": csv.QUOTE_NONE, "keep_default_na": False}
    words = pandas.read_csv(folder / "all_stories.tok", **options)
    times = pandas.read_csv(folder / "processed_wordinfo.tsv", **options)[["item", "zone", "meanItemRT"]]
    return words.merge(times, "left", validate="one_to_one").sort_values(["item", "zone"], ignore_index=True)


def surprisals(model: dopgpu.Model, corpus: pandas.DataFrame, flags: list[str]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        model_file, text, output = (str(Path(folder, name)) for name in ("model.dop", "stories.txt", "table.tsv"))
        model.save(model_file)
        Path(text).write_text("\n\n".join(corpus.groupby("item").word.agg(" ".join)), "utf-8")
        cli.main(["surprisal", model_file, text, "--input-format", "paragraphs", "--by-word", "-o", output, *flags])
        rows = pandas.read_csv(output, sep="\t", converters={"token": str})
    rows = rows[rows.token != END_OF_SENTENCE]
    assert rows.token.tolist() == corpus.word.tolist()
    return rows.surprisal.to_numpy()


def with_words_before(values: object, story: pandas.Series) -> np.ndarray:
    """[words, 1 + WORDS_BEFORE], with NaN where a story has no such word."""
    by_story = pandas.Series(values, dtype=float).groupby(story)
    return np.stack([by_story.shift(lag) for lag in range(1 + WORDS_BEFORE)], 1)


def held_out(predictors: np.ndarray, times: np.ndarray, story: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each word's residual and its log likelihood, under a Gaussian fit to the other stories."""
    residual = np.empty(len(times))
    variance = np.empty(len(times))
    for own in (story == each for each in np.unique(story)):
        errors = times - predictors @ np.linalg.lstsq(predictors[~own], times[~own])[0]
        residual[own] = errors[own]
        variance[own] = np.mean(errors[~own] ** 2)
    return residual, -(np.log(2 * np.pi * variance) + residual**2 / variance) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("treebank")
    arguments = parser.parse_args()
    corpus = read_corpus(arguments.corpus)
    trees = dopgpu.read_treebank(arguments.treebank)
    counts = Counter(word.lower() for tree in trees for word in tree.leaves())
    frequency = [np.log(1 + counts[word.lower().strip(string.punctuation)]) for word in corpus.word]
    controls = [with_words_before(values, corpus["item"]) for values in (corpus.word.str.len(), frequency)]
    baseline = np.column_stack([np.ones(len(corpus)), *controls])
    added = {}
    for name, (settings, flags) in MODELS.items():
        model = dopgpu.train(trees, unknown="classes", **settings)
        added[name] = with_words_before(surprisals(model, corpus, flags), corpus["item"])

    usable = np.isfinite(np.column_stack([baseline, corpus.meanItemRT, *added.values()])).all(1)
    times = corpus.meanItemRT.to_numpy()[usable]
    story = corpus["item"].to_numpy()[usable]
    residual, base_likelihood = held_out(baseline[usable], times, story)
    print(f"| {usable.sum():,} of {len(corpus):,} words | R² | gain, in nats a word | stories that gain | ms a bit |")
    print("| --- | --- | --- | --- | --- |")
    print(f"| baseline | {1 - np.mean(residual**2) / times.var():.3f} | | | |")
    for name, own in added.items():
        predictors = np.column_stack([baseline, own])[usable]
        residual, likelihood = held_out(predictors, times, story)
        gain = pandas.Series(likelihood - base_likelihood)
        gaining = (gain.groupby(story).mean() > 0).sum()
        slope = np.linalg.lstsq(predictors, times)[0][baseline.shape[1] :].sum()
        explained = 1 - np.mean(residual**2) / times.var()
        print(f"| {name} | {explained:.3f} | {gain.mean():.4f} | {gaining} of {len(set(story))} | {slope:.2f} |")


if __name__ == "__main__":
    main()
