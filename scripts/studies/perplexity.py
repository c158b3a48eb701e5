"""The perplexity of DOP, of the treebank PCFG and of a Kneser-Ney trigram model, on held-out blocks of a treebank.

    python scripts/studies/perplexity.py wsj/train wsj/dev

All three predict the same events: the training words, the classes of other words, and each sentence's end.
"""

import argparse
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import torch

import dopgpu
from dopgpu.grammar.word_classes import class_of, is_class
from dopgpu.model import engine_of
from dopgpu.prefixes.measures import END_OF_SENTENCE
from dopgpu.studies.splits import splits_of

MODELS = {"DOP": {}, 'DOP with `heads="collins"`': {"heads": "collins"}, "treebank PCFG": {"estimator": "pcfg"}}
TRIGRAM = "Kneser-Ney trigram"
_DISCOUNTS = 3  # for the counts 1, 2, and 3 or more

Gram = tuple[str, ...]


def trigrams(words: Sequence[str]) -> Iterator[Gram]:
    padded = ["<s>", "<s>", *words, END_OF_SENTENCE]
    return zip(padded, padded[1:], padded[2:], strict=False)


class Trigram:
    """Interpolated, with three discounts. As in DOP, a word that occurs once counts as its class too."""

    def __init__(self, sentences: Sequence[Sequence[str]], vocabulary: Sequence[str]) -> None:
        self.size = len(vocabulary) + 1
        classes = set(filter(is_class, vocabulary))
        frequency = Counter(word for words in sentences for word in words)
        counts: Counter[Gram] = Counter()
        for words in sentences:
            classed = [class_of(word, classes) if frequency[word] == 1 else word for word in words]
            for pair in zip(trigrams(words), trigrams(classed), strict=True):
                counts.update(set(pair))
        self.orders = []
        for _ in range(3):
            self.orders.insert(0, self._discounted(counts))
            counts = Counter(gram[1:] for gram in counts)  # a shorter gram counts once for each word before it

    @staticmethod
    def _discounted(counts: Counter[Gram]) -> tuple[dict[Gram, float], dict[Gram, float]]:
        """Each gram's own probability, and what each context leaves to the shorter one."""
        grams_with = Counter(counts.values())
        ratio = grams_with[1] / (grams_with[1] + 2 * grams_with[2])
        discounts = {n: n - (n + 1) * ratio * grams_with[n + 1] / grams_with[n] for n in range(1, _DISCOUNTS + 1)}
        totals: Counter[Gram] = Counter()
        for gram, count in counts.items():
            totals[gram[:-1]] += count
        own = {}
        left: dict[Gram, float] = defaultdict(float)
        for gram, count in counts.items():
            discount = discounts[min(count, _DISCOUNTS)]
            own[gram] = (count - discount) / totals[gram[:-1]]
            left[gram[:-1]] += discount / totals[gram[:-1]]
        return own, left

    def probability(self, trigram: Gram) -> float:
        probability = 1 / self.size
        for length, (own, left) in enumerate(self.orders, 1):
            gram = trigram[-length:]
            probability = own.get(gram, 0) + left.get(gram[:-1], 1) * probability
        return probability


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("treebank", nargs="+")
    parser.add_argument("--blocks", default="300-699,1500-1899,2600-2999")
    arguments = parser.parse_args()
    trees = [tree for path in arguments.treebank for tree in dopgpu.read_treebank(path)]
    bits: dict[str, list[torch.Tensor]] = defaultdict(list)
    for split in splits_of(trees, blocks=arguments.blocks, max_length=40, seed=0)[0]:
        sentences = [tree.leaves() for tree in split.test]
        for name, settings in MODELS.items():
            model = dopgpu.train(split.train, unknown="classes", **settings)
            bits[name] += model.surprisal(sentences)
        lexicon = engine_of(model).grammar.lexicon
        trigram = Trigram([tree.leaves() for tree in split.train], lexicon.words)
        for words in sentences:
            grams = trigrams(lexicon.spelled(dopgpu.Sentence(words)).words)
            bits[TRIGRAM].append(torch.tensor([-math.log2(trigram.probability(gram)) for gram in grams]))

    is_possible = [all(each.isfinite().all() for each in row) for row in zip(*bits.values(), strict=True)]
    print(f"| {sum(is_possible):,} of {len(is_possible):,} sentences | perplexity |\n| --- | --- |")
    for name, values in bits.items():
        kept = [each for each, possible in zip(values, is_possible, strict=True) if possible]
        print(f"| {name} | {2 ** torch.cat(kept).mean():.0f} |")


if __name__ == "__main__":
    main()
