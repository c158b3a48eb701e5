"""A tree for a sentence that has no parse: its best partial analyses side by side."""

from dopgpu.decoding.mpp.fixed_size import by_sampling
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.grammar.backbone import backbone
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.torch_backend.forest_inside import backbone_inside
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

MARK = "FALLBACK"  # the node below the root, so that a file of bare trees shows which are no parses
UNKNOWN_TAG = "X"

_PIECE_COST = 6.0  # in nats: enough that a phrase beats its parts, unless the phrase is far-fetched
_LONE_WORD_SCORE = -1e4  # of a word that no symbol covers
_LONGEST_PIECE = 60  # words, which keeps the search from growing with the cube of a long sentence


def _pieces(engine: Engine, sentence: Sentence) -> list[tuple[int, int, int | None]]:
    """The start, end and symbol of each piece in the best row of them under the backbone; None for a lone word."""
    grammar = engine.grammar.host
    frequency = grammar.derived(backbone).symbol_count * (grammar.symbol_label >= 0)
    frequency[grammar.start] *= 1e-6  # it is no piece unless nothing else is
    log_prior = (frequency / frequency.sum()).log()
    chart = backbone_inside(grammar, Batch.of(grammar, [sentence]), None)
    widths = slice(_LONGEST_PIECE + 1)
    scores, symbols = (chart.values[:, widths, :, 0].log() + log_prior[:, None, None]).max(0)
    score = (scores + chart.log_scale[widths, :, 0]).tolist()
    symbol = symbols.tolist()

    # For each position, the best row of pieces up to there, and its value.
    rows: list[list[tuple[int, int, int | None]]] = [[]]
    values = [0.0]
    for end in range(1, len(sentence) + 1):
        best_value = values[end - 1] + _LONE_WORD_SCORE
        best_start = end - 1
        best_symbol = None
        for start in range(max(0, end - _LONGEST_PIECE), end):
            value = values[start] + score[end - start][start]
            if value > best_value:
                best_value = value
                best_start = start
                best_symbol = symbol[end - start][start]
        rows.append([*rows[best_start], (best_start, end, best_symbol)])
        values.append(best_value - _PIECE_COST)
    return rows[-1]


def fallback_tree(engine: Engine, sentence: Sentence, start_symbol: int, prune: float) -> Tree:
    def part(start: int, end: int) -> Sentence:
        return Sentence(sentence.words[start:end], sentence.tags and sentence.tags[start:end])

    pieces = _pieces(engine, sentence)
    phrases = [(start, end, symbol) for start, end, symbol in pieces if symbol is not None]
    found = {}
    if phrases:
        starts, ends, symbols = zip(*phrases, strict=True)
        batch = Batch.of(engine.grammar, list(map(part, starts, ends)), list(symbols))
        parsed = ParsedBatch(engine, batch, prune)
        if parsed.with_parse:
            found = {starts[index]: parse.tree for index, parse in by_sampling(parsed, Options()).items()}
    children: list[Tree] = []
    for start, end, _ in pieces:
        tree = found.get(start)
        children += [tree] if tree else _tagged(part(start, end))
    return Tree(engine.grammar.symbol_labels[start_symbol], (Tree(MARK, tuple(children)),))


def without_parse(parsed: ParsedBatch, index: int, prune: float, fallback: bool) -> Parse:
    """The result for a sentence that has no parse."""
    sentence = parsed.batch.sentences[index]
    missing = parsed.engine.grammar.lexicon.missing
    if not fallback:
        return Parse(None, "no-parse", missing_words=missing(sentence))
    tree = fallback_tree(parsed.engine, sentence, int(parsed.batch.start_symbol[index]), prune)
    return Parse(tree, "fallback", missing_words=missing(sentence))


def flat_tree(sentence: Sentence, root: str) -> Tree:
    """For a sentence that is too long to analyse at all."""
    return Tree(root, (Tree(MARK, tuple(_tagged(sentence))),))


def _tagged(sentence: Sentence) -> list[Tree]:
    tags = sentence.tags or [None] * len(sentence)
    return [Tree(tag or UNKNOWN_TAG, (word,)) for tag, word in zip(tags, sentence.words, strict=True)]
