"""Induce a low-rank neural PCFG from a treebank's sentences alone, and score its trees on other sentences.

    python scripts/studies/induce_grammar.py wsj/train wsj/dev [--seconds 120] [--device cuda]

Punctuation is removed and words are lower-cased, as is usual in grammar induction. The last model is scored, once:
no tree of either treebank plays a part in training, or in choosing when to stop.
"""

from __future__ import annotations

import argparse
import itertools
import math
import random
import re
import time
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import dopgpu
from dopgpu.dense.low_rank.posterior import LowRankPosterior
from dopgpu.evaluation.sentence_f1 import PUNCTUATION

UNKNOWN = 0  # the number of every word that training has only once, or never


class Network(nn.Module):
    """From embeddings to scores, by way of one residual layer.

    Each row and each column of the scores has the mean 0. Otherwise one rank or one symbol soon becomes the choice of
    all others, and the grammar never gets beyond the words' frequencies.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.output = nn.Linear(width, outputs, bias=False)

    def forward(self, embeddings: Tensor) -> Tensor:
        features = embeddings + self.hidden(embeddings)
        scores = self.output(features - features.mean(0))
        return scores - scores.mean(1, keepdim=True)


class NeuralPcfg(nn.Module):
    """Each symbol has an embedding, from which networks make its factors. They are normalized, so it is a PCFG."""

    def __init__(self, nonterminals: int, preterminals: int, rank: int, frequencies: Tensor, width: int) -> None:
        super().__init__()
        self.nonterminals = nonterminals
        self.symbols = nn.Parameter(torch.randn(nonterminals + preterminals, width))
        self.roots = nn.Parameter(torch.zeros(nonterminals))
        self.emissions = Network(width, len(frequencies))
        self.parent = Network(width, rank)
        self.left = Network(width, rank)
        self.right = Network(width, rank)
        self.register_buffer("log_frequencies", frequencies.log())

    def forward(self, sentences: list[list[int]]) -> LowRankPosterior:
        words = nn.utils.rnn.pad_sequence([torch.tensor(sentence) for sentence in sentences], batch_first=True)
        emissions = (self.emissions(self.symbols[self.nonterminals :]) + self.log_frequencies).log_softmax(1)
        return dopgpu.from_low_rank(
            emissions.T[words.to(emissions.device)],
            self.parent(self.symbols[: self.nonterminals]).log_softmax(1),
            self.left(self.symbols).log_softmax(0),
            self.right(self.symbols).log_softmax(0),
            self.roots.log_softmax(0),
            list(map(len, sentences)),
        )


def words_of(tree: dopgpu.Tree) -> list[str]:
    tagged = zip(tree.leaves(), tree.tags(), strict=True)
    return [re.sub(r"\d[\d.,]*", "N", word.lower()) for word, tag in tagged if tag not in PUNCTUATION]


def epochs(sentences: list[list[int]], size: int) -> Iterator[list[list[list[int]]]]:
    """Without end. A batch has sentences of about the same length, so that little is padding."""
    while True:
        by_length = sorted(random.sample(sentences, len(sentences)), key=len)
        batches = [by_length[first : first + size] for first in range(0, len(by_length), size)]
        yield random.sample(batches, len(batches))


def train(model: NeuralPcfg, sentences: list[list[int]], arguments: argparse.Namespace) -> None:
    optimizer = torch.optim.Adam(model.parameters(), arguments.rate, betas=(0.75, 0.999), fused=True)
    clock = time.process_time if arguments.device == "cpu" else time.monotonic
    began = clock()
    for epoch, batches in enumerate(epochs(sentences, arguments.batch), 1):
        log_likelihood = 0.0
        words = 0
        for batch in itertools.takewhile(lambda _: clock() - began < arguments.seconds, batches):
            log_partition = model(batch).log_partition
            optimizer.zero_grad()
            (-log_partition.mean()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 3.0)
            optimizer.step()
            log_likelihood += log_partition.sum().item()
            words += sum(map(len, batch))
        if not words:
            return
        perplexity = math.exp(-log_likelihood / words)
        print(f"epoch {epoch}: {words:,} words, perplexity {perplexity:.0f}, {clock() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train", help="a treebank, of which only the words are learned from")
    parser.add_argument("test", help="a treebank to score on")
    numbers = {
        "seconds": (120.0, "of training; on a CPU this is CPU time"),
        "nonterminals": (90, "of the grammar"),
        "preterminals": (90, "of the grammar"),
        "rank": (120, "of its rules"),
        "width": (128, "of the embeddings"),
        "max-words": (30, "of a training sentence"),
        "batch": (8, "sentences in a step"),
        "rate": (1e-3, "of learning"),
        "threads": (1, "of the CPU"),
        "seed": (0, "of the first weights and of the batches"),
    }
    for name, (default, text) in numbers.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{text} (default {default})")
    parser.add_argument("--device", default="cpu", help="such as cuda (default cpu)")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(arguments.seed)
    random.seed(arguments.seed)

    texts = [words for words in map(words_of, dopgpu.read_treebank(arguments.train)) if len(words) > 1]
    texts = [words for words in texts if len(words) <= arguments.max_words]
    known = [word for word, count in Counter(itertools.chain(*texts)).items() if count > 1]
    number = {word: place for place, word in enumerate(known, UNKNOWN + 1)}

    def numbered(words: list[str]) -> list[int]:
        return [number.get(word, UNKNOWN) for word in words]

    sentences = list(map(numbered, texts))
    frequencies = torch.tensor([UNKNOWN, *itertools.chain(*sentences)]).bincount()
    sizes = (arguments.nonterminals, arguments.preterminals, arguments.rank, frequencies, arguments.width)
    model = NeuralPcfg(*sizes).to(arguments.device)
    print(f"{len(texts):,} sentences, {len(known):,} known words")
    train(model, sentences, arguments)

    gold = sorted(
        (tree for tree in dopgpu.read_treebank(arguments.test) if words_of(tree)), key=lambda t: len(words_of(t))
    )
    predicted = []
    with torch.no_grad():
        for first in range(0, len(gold), arguments.batch):
            batch = [numbered(words_of(tree)) for tree in gold[first : first + arguments.batch]]
            predicted += [parse.tree for parse in model(batch).decode(objective="max-spans")]
    print(dopgpu.sentence_f1(gold, predicted).report())


if __name__ == "__main__":
    main()
