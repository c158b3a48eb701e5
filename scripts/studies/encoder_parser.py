"""Train a span scorer on a frozen, pretrained encoder, and parse bare words with it through `span_scores`.

    pip install ".[encoder]"
    python scripts/studies/encoder_parser.py wsj/train wsj/dev --blocks 300-699,1500-1899,2600-2999 --max-length 40

Each block is held out in turn. The table gives the F1 of the scorer alone, of DOP alone, and of both together.
"""

import argparse
import random
import statistics
import sys
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import dopgpu
from dopgpu import Sentence, Tree
from dopgpu.evaluation.scores import Scores
from dopgpu.imports import require
from dopgpu.runtime.devices import choose_device
from dopgpu.studies.splits import splits_of

Words = tuple[str, ...]
Chain = tuple[str, ...]  # the labels of the phrases over one span, from the top down

WEIGHT = 4.0  # of the scorer's log odds against the model's log probability
SEARCH = {"prune": 1e-5, "prune_with_scores": False}  # pruning that is blind to the scores has to keep more
_LEAST_PROBABILITY = 0.01
_KEPT_SPANS = 0.25  # the share of the spans without a phrase that a step of training looks at
_SPELLINGS = {"``": '"', "''": '"', "-LCB-": "{", "-RCB-": "}"}


class Encoder:
    """The first layers of a pretrained model. A sentence is encoded once, and its vectors are kept on the CPU."""

    def __init__(self, name: str = "FacebookAI/roberta-base", layers: int = 7, device: str = "cpu") -> None:
        transformers = require("transformers")
        transformers.logging.set_verbosity_error()  # it would list the layers that are left out
        transformers.logging.disable_progress_bar()
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=True)
        self.model = transformers.AutoModel.from_pretrained(name, num_hidden_layers=layers).eval()
        self.model.to(choose_device(device))
        self.known: dict[Words, Tensor] = {}

    @torch.no_grad()
    def __call__(self, sentences: Sequence[Words]) -> list[Tensor]:
        """For each sentence of n words, [n + 2, width]: its start, the last piece of each word, and its end."""
        new = sorted(set(sentences) - self.known.keys(), key=lambda words: (len(words), words))
        for batch in (new[first : first + 32] for first in range(0, len(new), 32)):
            spelled = [[_SPELLINGS.get(word, word) for word in words] for words in batch]
            pieces = self.tokenizer(spelled, is_split_into_words=True, padding=True, return_tensors="pt")
            if pieces.input_ids.shape[1] > self.tokenizer.model_max_length:
                raise dopgpu.DopError(f"a sentence of {len(batch[-1])} words is too long for the encoder")
            inputs = {name: tensor.to(self.model.device) for name, tensor in pieces.items()}
            vectors = self.model(**inputs).last_hidden_state.cpu()
            for row, (words, hidden) in enumerate(zip(batch, vectors, strict=True)):
                last = {word: place for place, word in enumerate(pieces.word_ids(row))}
                end = int(pieces.attention_mask[row].sum()) - 1
                self.known[words] = hidden[[0, *(last.get(word, 0) for word in range(len(words))), end]].half()
        return [self.known[words] for words in sentences]


def chains_of(tree: Tree) -> dict[tuple[int, int], Chain]:
    chains: dict[tuple[int, int], Chain] = defaultdict(tuple)
    for node, (label, start, end) in zip(tree.subtrees(), tree.spans(), strict=True):
        if node is not tree and isinstance(node.children[0], Tree):
            chains[start, end] += (label,)
    return chains


class SpanScorer(nn.Module):
    """A BiLSTM over the encoder's vectors, which gives each word a tag and each span a chain, perhaps the empty one."""

    def __init__(self, encoder: Encoder, trees: Sequence[Tree], size: int = 256) -> None:
        super().__init__()
        if any(None in tree.tags() for tree in trees):
            raise dopgpu.DopError("the span scorer needs a tag over every word")
        self.encoder = encoder
        self.root = trees[0].label
        self.chains = sorted({(), *(chain for tree in trees for chain in chains_of(tree).values())})
        self.tags = sorted({tag for tree in trees for tag in tree.tags()})
        vectors = torch.cat(encoder([tuple(tree.leaves()) for tree in trees[:300]])).float()
        self.register_buffer("mean", vectors.mean(0))
        self.register_buffer("deviation", vectors.std(0) + 1e-6)
        self.narrow = nn.Sequential(nn.Dropout(0.15), nn.Linear(len(self.mean), size), nn.GELU(), nn.Dropout(0.15))
        self.context = nn.LSTM(size, size // 2, batch_first=True, bidirectional=True)
        self.ends = nn.Sequential(nn.Dropout(0.15), nn.Linear(2 * size, 2 * size))
        self.to_chain = nn.Sequential(nn.LayerNorm(size), nn.ReLU(), nn.Linear(size, len(self.chains)))
        self.to_tag = nn.Linear(size, len(self.tags))

    def forward(self, sentences: Sequence[Words], spans: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of chains [X, chains] for `spans` [3, X] by sentence, start and end; and of tags [B, n, tags].

        The sentences have the same length, so that the LSTM sees no padding.
        """
        words = self.narrow((torch.stack(self.encoder(sentences)).float() - self.mean) / self.deviation)
        words = words + self.context(words)[0]
        gaps = self.ends(torch.cat([words[:, :-1], words[:, 1:]], 2))
        opening, closing = gaps.flatten(0, 1).chunk(2, 1)
        start, end = spans[0] * gaps.shape[1] + spans[1:]
        return self.to_chain(opening.index_select(0, start) + closing.index_select(0, end)), self.to_tag(words[:, 1:-1])

    def _loss(self, trees: Sequence[Tree]) -> Tensor:
        sentences = [tuple(tree.leaves()) for tree in trees]
        gold = torch.zeros(len(trees), len(sentences[0]), len(sentences[0]) + 1, dtype=torch.long)
        for row, tree in enumerate(trees):
            for span, chain in chains_of(tree).items():
                gold[row][span] = self.chains.index(chain)
        spans = ((gold > 0) | (torch.rand(gold.shape) < _KEPT_SPANS)).triu(1).nonzero().T
        chains, tags = self(sentences, spans)
        chains = chains + torch.eye(len(self.chains))[0] * torch.tensor(_KEPT_SPANS).log()  # undoes the sampling
        gold_tags = torch.tensor([self.tags.index(tag) for tree in trees for tag in tree.tags()])
        loss = nn.functional.cross_entropy(chains, gold[tuple(spans)], reduction="sum")
        return loss + 0.5 * nn.functional.cross_entropy(tags.flatten(0, 1), gold_tags, reduction="sum")

    def fit(self, trees: Sequence[Tree], epochs: int, seed: int = 0) -> "SpanScorer":
        self.encoder([tuple(tree.leaves()) for tree in trees])
        shuffle = random.Random(seed).shuffle
        by_length = defaultdict(list)
        for tree in trees:
            by_length[len(tree.leaves())].append(tree)
        batches = []
        for _ in range(epochs):
            epoch = []
            for length, group in by_length.items():
                shuffle(group)
                count = -(-len(group) * length // 400)  # of batches, each of about 400 words at most
                epoch += [group[first::count] for first in range(min(count, len(group)))]
            shuffle(epoch)
            batches += epoch
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, len(batches), pct_start=0.1)
        for batch in batches:
            optimizer.zero_grad()
            self._loss(batch).backward()
            optimizer.step()
            schedule.step()
        return self.eval()

    @torch.no_grad()
    def probabilities(self, words: Words) -> tuple[Tensor, Tensor]:
        """Of the chains [n, n + 1, chains] by start and end, and of the tags [n, tags]."""
        n = len(words)
        chains, tags = self([words], torch.ones(1, n, n + 1).nonzero().T)
        return chains.softmax(1).view(n, n + 1, -1), tags[0].softmax(1)

    def span_scores(self, labels: Sequence[str], weight: float = WEIGHT):
        """The function that `Model.parse` takes: the log odds of each phrase, and the log probability of each tag."""
        in_chain = torch.tensor([[label in chain for label in labels] for chain in self.chains]).float()
        is_tag = torch.tensor([[label == tag for label in labels] for tag in self.tags]).float()

        def scores(sentences: Sequence[Sentence]) -> Tensor:
            self.encoder([sentence.words for sentence in sentences])
            longest = max(map(len, sentences))
            found = torch.zeros(len(sentences), longest, longest + 1, len(labels))
            for own, sentence in zip(found, sentences, strict=True):
                n = len(sentence)
                (chains, tags) = self.probabilities(sentence.words)
                own[:n, : n + 1] = (chains @ in_chain).logit(_LEAST_PROBABILITY) * in_chain.amax(0)
                own[range(n), range(1, n + 1)] += (tags + _LEAST_PROBABILITY).log() @ is_tag
            return weight * found

        return scores

    def parse(self, words: Words) -> Tree:
        """Without a grammar: the tree with the most correct spans in expectation, by CKY."""
        chains, tags = self.probabilities(words)
        p, chain = (table.tolist() for table in chains[..., 1:].max(2))
        empty = chains[..., 0].tolist()
        best: dict[tuple[int, int], tuple[float, list[Tree]]] = {}
        for width in range(1, len(words) + 1):
            for start, end in enumerate(range(width, len(words) + 1)):
                if width == 1:
                    gain = 0.0
                    below = [Tree(self.tags[int(tags[start].argmax())], [words[start]])]
                else:
                    split = max(range(start + 1, end), key=lambda at: best[start, at][0] + best[at, end][0])
                    gain, below = (a + b for a, b in zip(best[start, split], best[split, end], strict=True))
                if p[start][end] > empty[start][end]:
                    gain += p[start][end] - empty[start][end]
                    for label in reversed(self.chains[chain[start][end] + 1]):
                        below = [Tree(label, below)]
                best[start, end] = gain, below
        return Tree(self.root, best[0, len(words)][1])


def compare(encoder: Encoder, train: Sequence[Tree], test: Sequence[Tree], epochs: int, seed: int) -> dict[str, Scores]:
    """The scores on `test` of each way to parse."""
    torch.manual_seed(seed)
    scorer = SpanScorer(encoder, train).fit(train, epochs, seed)
    model = dopgpu.train(train, ensemble=True)
    sentences = [tuple(tree.leaves()) for tree in test]
    encoder(sentences)
    parses = {
        "the encoder alone": list(map(scorer.parse, sentences)),
        "the ensemble alone": model.parse(sentences, objective="mcp"),
        "both": model.parse(sentences, objective="mcp", span_scores=scorer.span_scores(model.labels), **SEARCH),
    }
    return {name: dopgpu.evalb(test, trees) for name, trees in parses.items()}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("treebanks", nargs="+")
    options.add_argument("--blocks", required=True, help="the test trees, as in dopgpu experiment")
    options.add_argument("--max-length", type=int, help="test only on sentences of at most so many words")
    options.add_argument("--encoder", default="FacebookAI/roberta-base", help="a name at Hugging Face, or a folder")
    options.add_argument("--layers", type=int, default=7)
    options.add_argument("--epochs", type=int, default=6)
    options.add_argument("--seed", type=int, default=0)
    given = options.parse_args()
    trees = dopgpu.read_treebank(given.treebanks)
    splits, _ = splits_of(trees, blocks=given.blocks, max_length=given.max_length, seed=given.seed)
    encoder = Encoder(given.encoder, given.layers)
    rows = [compare(encoder, split.train, split.test, given.epochs, split.seed) for split in splits]
    print("| parser | F1 | by block | exact match | unscored |\n| --- | --- | --- | --- | --- |")
    for name in rows[0]:
        scores = [row[name] for row in rows]
        f1 = statistics.fmean(s.f1 for s in scores)
        exact = statistics.fmean(s.exact_match for s in scores)
        by_block = ", ".join(f"{s.f1:.1f}" for s in scores)
        unscored = sum(s.sentences - s.valid_sentences for s in scores)
        print(f"| {name} | {f1:.1f} | {by_block} | {exact:.1f} | {unscored} |")


if __name__ == "__main__":
    try:
        main()
    except dopgpu.DopError as error:
        sys.exit(f"error: {error}")
