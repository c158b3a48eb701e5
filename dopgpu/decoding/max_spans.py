"""The binary tree with the most correct unlabelled spans in expectation, which grammar induction calls MBR decoding."""

from collections.abc import Sequence

import numpy as np
import torch

from dopgpu.decoding import constituents
from dopgpu.decoding.constituents import WORD, Evidence
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine
from dopgpu.trees.sentence import Sentence

NO_LABEL = -1


@routine
def _best_splits(posterior: Floats, length: int) -> Ints:
    """[length, length + 1] by CKY, where to split each span so that the spans within it have the greatest sum."""
    best = np.zeros((length, length + 1))
    split = np.zeros((length, length + 1), np.int64)
    for width in range(2, length + 1):
        for start in range(length - width + 1):
            end = start + width
            within = -1.0
            for middle in range(start + 1, end):  # a tie goes to the right-branching tree
                if best[start, middle] + best[middle, end] > within:
                    within = best[start, middle] + best[middle, end]
                    split[start, end] = middle
            best[start, end] = within + posterior[start, end]
    return split


@kernel
def _best_nodes(posterior: Floats, label: Ints, sentences: Ints, lengths: Ints, roots: Ints) -> Ints:
    """[V, 4] the tree, label, start and end of the nodes of a tree for each of the `sentences`, in preorder."""
    nodes = []
    for tree, sentence in enumerate(sentences):
        length = lengths[sentence]
        split = _best_splits(posterior[sentence], length)
        if length == 1 and label[sentence, 0, 1] != roots[sentence]:
            nodes.append((tree, roots[sentence], 0, 1))
        waiting = [(0, length, roots[sentence])]
        while waiting:
            start, end, inherited = waiting.pop()
            own = label[sentence, start, end]
            if end - start > 1 and (own == NO_LABEL or end - start == length):
                own = inherited
            nodes.append((tree, own, start, end))
            if end - start > 1:
                waiting.append((split[start, end], end, own))
                waiting.append((start, split[start, end], own))
    return np.array(nodes)


def best_parses(
    posterior: Floats, label: Ints, roots: Ints, labels: Sequence[str], sentences: Sequence[Sentence], parsed: Ints
) -> dict[int, Parse]:
    """For the `parsed` sentences, from each span's `posterior` and best `label` [B, n, n + 1], and the `roots` [B].

    A span that no parse has, but which makes the tree binary, takes the label of its parent.
    """
    if not len(parsed):
        return {}
    lengths = np.array([len(sentence) for sentence in sentences])
    nodes = _best_nodes(posterior.astype(np.float64), label, parsed, lengths, roots)
    trees = TreeTable(labels, sentences, parsed, np.ascontiguousarray(nodes.T, np.int32)).trees()
    return {sentence: Parse(tree) for sentence, tree in zip(parsed.tolist(), trees, strict=True)}


def _span_tables(evidence: Evidence, size: int, n: int, label_count: int) -> tuple[Floats, Ints]:
    """[B, n, n + 1] the probability that a span has a node, and its most probable label; for a word, its tag."""
    sentence, start, end, label, below, p = to_host(*evidence)
    shape = (size, n, n + 1)
    span = np.ravel_multi_index((sentence, start, end), shape)
    # A unary chain is one span, so only its lowest node counts. Rows below 0 correct for cycles, which this leaves out.
    is_lowest = (below == -1) & (p > 0)
    posterior = np.bincount(span[is_lowest], p[is_lowest], np.prod(shape)).astype(np.float64)

    counts = (end - start > 1) | (below == WORD)
    pairs, pair = np.unique(span[counts] * (label_count + 1) + label[counts] + 1, return_inverse=True)
    best_first = pairs[np.argsort(-np.bincount(pair, p[counts]), kind="stable")]
    spans, best = np.unique(best_first // (label_count + 1), return_index=True)
    best_label = np.full(len(posterior), NO_LABEL)
    best_label[spans] = best_first[best] % (label_count + 1) - 1
    return posterior.reshape(shape), best_label.reshape(shape)


def max_spans(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    grammar = parsed.engine.grammar
    batch = parsed.batch
    evidence = constituents.span_evidence(parsed)
    posterior, label = _span_tables(evidence, len(batch), batch.longest, len(grammar.labels))
    roots = take(grammar.symbol_label, batch.start_symbol)
    with_parse = np.array(parsed.with_parse)
    parses = best_parses(posterior, label, to_host(roots)[0], grammar.labels, batch.sentences, with_parse)

    # Perhaps no binary tree meets a sentence's constraints. Of the chosen spans it then gets those that some parse has,
    # with the unary chains that are likely or required.
    constrained = {sentence for potential in parsed.potentials for sentence in potential.constrained}
    if constrained:
        chosen = torch.zeros(posterior.shape, dtype=torch.bool, device="cpu")
        for sentence in constrained & parses.keys():
            chosen[sentence].diagonal(1).fill_(True)
            for _, start, end in parses[sentence].tree.spans():  # type: ignore[union-attr]
                chosen[sentence, start, end] = True
        rows = chosen.to(roots.device)[evidence.sentence, evidence.start, evidence.end]
        required = [span for potential in parsed.potentials for span in potential.required_spans]
        own = Evidence(*(column[rows] for column in evidence))
        trees = constituents.best_trees(own, grammar.labels, batch.sentences, roots, 0.0, required)
        parses |= {sentence: Parse(tree) for sentence, tree in trees.items()}
    return parses
