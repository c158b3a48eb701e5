"""Inside-outside re-estimation (Baker 1979), from plain or from bracketed sentences (Pereira and Schabes 1992)."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import check_whole, public
from dopgpu.dense.chart import dense_chart, log_partition
from dopgpu.dense.potentials import Potentials
from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.python_trees import cleaned_trees
from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.grammar.unary_closure import check_closure_fits
from dopgpu.inference.batching import map_batches
from dopgpu.inference.constraints import Constraints, ban_crossing
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.potentials.restriction import constrained
from dopgpu.kernels.batch import MAX_WORDS, Batch
from dopgpu.kernels.segments import log_ratio, log_sums, offsets, take
from dopgpu.model import Model, single_engine_of, with_grammar
from dopgpu.training import DEFAULT_PRUNE
from dopgpu.trees.sentence import Sentence, as_sentence
from dopgpu.trees.tree import Tree, as_tree, is_tree

_DENSE_SYMBOLS = 100  # at most; and at least this share of all binary rules over them:
_DENSE_SHARE = 0.05
_BYTES_PER_CELL = 100  # of a dense chart, with its copies and gradients
_DENSE_BATCH_BYTES = 2**27
_UNUSED_COUNT = 1e-9  # the counts that prune must stay positive
_MOST_RANDOM_RULES = 5_000_000
_BINARY_MASS = 0.4  # below a half, so that a random grammar's trees are finite

# The last two rows of a dense table of emissions.
_UNKNOWN_WORD = -2
_PADDING = -1


class Reestimation(NamedTuple):
    model: Model
    log_likelihoods: list[float]  # of all sentences together, before each iteration and after the last


class _Example(NamedTuple):
    sentence: Sentence
    constraints: Constraints | None


def _examples(values: Iterable[Any], bracketed: bool) -> list[_Example]:
    if isinstance(values, str | Sentence) or is_tree(values):
        raise DopError("expected a list of sentences or trees, not one")
    examples = []
    for number, value in enumerate(values, 1):
        if is_tree(value) or (bracketed and isinstance(value, str) and value.lstrip().startswith("(")):
            tree = as_tree(value) if isinstance(value, str | Tree) else cleaned_trees([value])[0]
            brackets = Constraints(consistent=[(start, end) for _, start, end in tree.spans() if start < end])
            examples.append(_Example(as_sentence(tree.leaves()), brackets if bracketed else None))
        elif bracketed:
            raise DopError(f"bracketed re-estimation needs trees, and item {number} is not one")
        else:
            examples.append(_Example(as_sentence(value), None))
        length = len(examples[-1].sentence)
        if not 0 < length <= MAX_WORDS:
            raise DopError(f"sentence {number} has {length} words; re-estimation takes from 1 to {MAX_WORDS}")
    return examples


def _state_site(grammar: Grammar) -> Tensor:
    """[N] the nonterminal, a variant of a symbol, that each state rewrites."""
    return take(offsets(grammar.variants), take(grammar.rule_parent, grammar.state_rule)) + grammar.variant


def _normalized(grammar: Grammar, log_mass: Tensor) -> Grammar:
    """The grammar with `log_mass` [N] as probabilities. A nonterminal without mass keeps its weights."""
    site = _state_site(grammar)
    total = take(log_sums(log_mass, site, int(grammar.variants.sum())), site)
    return grammar.replace(log_gamma=torch.where(total.isfinite(), log_ratio(log_mass, total), grammar.log_gamma))


def _suits_dense(grammar: Grammar, examples: Sequence[_Example]) -> bool:
    """Whether the grammar is a plain one in Chomsky normal form, with enough rules that matrix products pay."""
    symbols = len(grammar.symbols)
    binary = grammar.rule_arity == 2
    if symbols > _DENSE_SYMBOLS or binary.sum() < _DENSE_SHARE * symbols**3:
        return False
    is_normal_form = all(grammar.symbol_labels) and not (grammar.rule_arity == 1).any()
    has_fragments = grammar.log_beta.isfinite().any() or (grammar.block_size[binary] > 1).any()
    has_one_state_per_word = (grammar.word >= 0).sum() == len(grammar.lexicon.pair_word)
    is_plain = has_one_state_per_word and not has_fragments and not grammar.is_latent
    reads_words_only = grammar.lexicon.unknown == "none" and not any(example.sentence.tags for example in examples)
    return bool(is_normal_form and is_plain and reads_words_only)


def _dense_log_partition(grammar: Grammar, examples: Sequence[_Example], word_number: dict[str, int]) -> Tensor:
    """[B] with each symbol as a nonterminal and as a preterminal."""
    size = len(grammar.symbols)
    n = max(len(example.sentence) for example in examples)
    parent = take(grammar.rule_parent, grammar.state_rule)
    left, right = grammar.rule_children[:, grammar.state_rule]
    lexical = grammar.word >= 0
    log_gamma = grammar.log_gamma
    rules = log_gamma.new_full((size, size, size), -torch.inf)
    rules[parent[~lexical], left[~lexical], right[~lexical]] = log_gamma[~lexical]
    emissions = log_gamma.new_full((len(word_number) + 2, size), -torch.inf)
    emissions[grammar.word[lexical], parent[lexical]] = log_gamma[lexical]
    emissions[_PADDING] = 0.0
    roots = log_gamma.new_full((1, size), -torch.inf)
    roots[0, grammar.start] = 0.0

    tokens = np.full((len(examples), n), _PADDING)
    allowed = np.ones((len(examples), n, n + 1), bool)
    for row, table, (sentence, constraints) in zip(tokens, allowed, examples, strict=True):
        row[: len(sentence)] = [word_number.get(word, _UNKNOWN_WORD) for word in sentence.words]
        ban_crossing(table, constraints.consistent if constraints else ())
    terms = emissions[parent.new_tensor(tokens)]
    lengths = parent.new_tensor([len(example.sentence) for example in examples])
    rules = rules.repeat(1, 1, 2, 2)  # each child is a nonterminal or a preterminal
    potentials = Potentials(terms, rules, roots, lengths, lexical.new_tensor(allowed))
    return torch.where(lengths == 1, terms[:, 0, grammar.start], log_partition(dense_chart(potentials)))


def _dense_batches(grammar: Grammar, lengths: list[int], memory: int) -> Iterator[list[int]]:
    order = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    symbols = len(grammar.symbols)
    while order:
        n = lengths[order[0]]
        sentence_bytes = _BYTES_PER_CELL * symbols * (n**2 + n * symbols + 2 * symbols**2)
        size = max(1, min(memory, _DENSE_BATCH_BYTES) // sentence_bytes)
        yield order[:size]
        order = order[size:]


def _expectations(engine: Engine, examples: list[_Example], dense: bool) -> tuple[list[float], Tensor]:
    """Each sentence's log probability, and how often each state is expected to start a rule [N]."""
    grammar = engine.grammar.replace(log_gamma=engine.grammar.log_gamma.clone().requires_grad_())
    word_number = {word: number for number, word in enumerate(grammar.lexicon.words)} if dense else {}
    counts: dict[int, Tensor] = {}  # by each batch's first sentence, so that threads do not decide the order of the sum

    @torch.enable_grad()
    def run(engine: Engine, indexes: list[int]) -> list[float]:
        own = [examples[index] for index in indexes]
        if dense:
            log_probs = _dense_log_partition(grammar, own, word_number)
        else:
            sentences, constraints = zip(*own, strict=True)
            batch = Batch.of(grammar, sentences)
            log_probs = ParsedBatch(constrained(engine, constraints, len(batch)), batch, 0).log_partition
        total = log_probs.nan_to_num(neginf=0.0).sum()
        counts[indexes[0]] = torch.autograd.grad(total, grammar.log_gamma)[0]
        return log_probs.tolist()

    lengths = [len(example.sentence) for example in examples]
    found: dict[int, float | None] = {}
    if dense:
        for indexes in _dense_batches(grammar, lengths, engine.memory):
            found.update(zip(indexes, run(engine, indexes), strict=True))
    else:
        check_closure_fits(engine.grammar, engine.memory)
        found.update(enumerate(map_batches(engine._replace(grammar=grammar), lengths, run, exact=True)))
    log_probs = [value for _, value in sorted(found.items()) if value is not None]
    if len(log_probs) < len(examples):
        raise DopError(
            f"the exact chart of {max(lengths)} words exceeds the memory budget; raise it, or leave them out"
        )
    return log_probs, sum((counts[first] for first in sorted(counts)), torch.zeros_like(engine.grammar.log_gamma))


def _recounted(grammar: Grammar, counts: Tensor) -> Grammar:
    """The grammar with the rule and word counts, by which it prunes, of states that start `counts` [N] rules."""
    # The floor follows the weights, so that it makes no unary cycle of an unused symbol heavier than it is.
    used = arriving = counts + _UNUSED_COUNT * grammar.log_gamma.exp()
    side, state = grammar.log_beta.isfinite().nonzero().T
    while arriving.any():  # down through glue, and the inside of explicit fragments
        arriving = torch.zeros_like(used).index_add_(0, grammar.child[side, state], take(arriving, state))
        used = used + arriving
    used = used.clamp(min=_UNUSED_COUNT**2)
    rule_count = torch.zeros_like(grammar.rule_count).index_add_(0, grammar.state_rule, used)

    lexicon = grammar.lexicon
    lexical = grammar.word >= 0
    word, rule, count = (column[lexical].cpu().numpy() for column in (grammar.word, grammar.state_rule, used))
    pair_count = np.bincount(lexicon.find_pairs(word, rule), count).astype(np.float64)
    return grammar.replace(rule_count=rule_count, lexicon=dataclasses.replace(lexicon, pair_count=pair_count))


def _has_choices(grammar: Grammar) -> bool:
    """Whether a fragment may either end or go on at some child, or is weighted there."""
    has_child = grammar.rule_children[:, grammar.state_rule] >= 0
    lesser = torch.minimum(grammar.log_alpha, grammar.log_beta)[has_child]
    greater = torch.maximum(grammar.log_alpha, grammar.log_beta)[has_child]
    return bool(grammar.interior_variants or lesser.isfinite().any() or greater.any())


@torch.inference_mode(False)  # its counts are gradients
@public
def reestimate(
    model: Model, sentences_or_trees: Iterable[Any], *, iterations: int = 10, bracketed: bool = False
) -> Reestimation:
    """Raise the likelihood of the sentences by expectation maximization over exact charts. `model` is unchanged.

    Of a tree only the words count and, if `bracketed`, its spans, which no node of a parse may then cross.
    The result is the new model, and the log likelihoods before each iteration and after the last.

    >>> better, history = dopgpu.reestimate(dopgpu.random_pcfg(["a", "b"], 2), ["a b"], iterations=2)
    """
    check_whole("iterations", iterations, 1)
    engine = single_engine_of(model, "re-estimation")
    grammar = engine.grammar.replace(**{name: getattr(engine.grammar, name).detach() for name in WEIGHTS})
    if _has_choices(grammar):
        raise DopError("re-estimation takes a PCFG or an explicit STSG, not the reduction of a DOP model")
    examples = _examples(sentences_or_trees, bracketed)
    dense = _suits_dense(grammar, examples)
    possible = grammar.log_gamma.isfinite()

    grammar = _normalized(grammar, grammar.log_gamma)
    log_probs, counts = _expectations(engine._replace(grammar=grammar), examples, dense)
    examples = [example for example, log_prob in zip(examples, log_probs, strict=True) if log_prob > -math.inf]
    if not examples:
        raise DopError("no sentence has a parse, so there is nothing to re-estimate from")
    if lost := len(log_probs) - len(examples):
        warn(f"{lost} of {len(log_probs)} sentences have no parse and are left out")
    history = [math.fsum(log_prob for log_prob in log_probs if log_prob > -math.inf)]
    for _ in range(iterations):
        used = counts.clamp(min=0)
        grammar = _normalized(grammar, used.log())
        log_probs, counts = _expectations(engine._replace(grammar=grammar), examples, dense)
        history.append(math.fsum(log_probs))

    complete = grammar.rule_complete and torch.equal(grammar.log_gamma.isfinite(), possible)
    grammar = _recounted(grammar, used).replace(rule_complete=complete)
    all_iterations = model.info().get("iterations", 0) + iterations
    return Reestimation(with_grammar(model, grammar, iterations=all_iterations), history)


@public
def random_pcfg(words: Iterable[str], nonterminals: int, seed: int = 0) -> Model:
    """Every binary rule over the labels S, N1, N2, ... and every rule from one to a word, with random probabilities.

    >>> dopgpu.random_pcfg(["a", "b"], 2).labels
    ('N1', 'S')
    """
    check_whole("nonterminals", nonterminals, 1)
    check_whole("seed", seed, 0)
    vocabulary = [] if isinstance(words, str) else sorted(set(as_sentence(list(words)).words))
    if not vocabulary:
        raise DopError("words must be a list of at least one word")
    size = nonterminals * (nonterminals**2 + len(vocabulary))
    if size > _MOST_RANDOM_RULES:
        raise DopError(f"the grammar would have {size:,} rules, and the limit is {_MOST_RANDOM_RULES:,}")

    # One row of rules for each parent: all pairs of children, then all words.
    generator = np.random.default_rng(seed)
    pairs = nonterminals**2

    def random_rows(columns: int, mass: float) -> np.ndarray:
        weights = 1 - generator.random((nonterminals, columns))
        return mass * weights / weights.sum(1, keepdims=True)

    binary = random_rows(pairs, _BINARY_MASS)
    lexical = random_rows(len(vocabulary), 1 - _BINARY_MASS)
    probability = np.hstack([binary, lexical]).ravel()
    parent, column = np.divmod(np.arange(size), pairs + len(vocabulary))
    states = States(
        symbols=["S", *(f"N{number}" for number in range(1, nonterminals))],
        words=vocabulary,
        symbol=parent,
        child_symbol=np.where(column < pairs, np.divmod(column, nonterminals), -1),
        child=np.full((2, size), -1),
        word=np.maximum(column - pairs, -1),
        count=probability,
        log_alpha=np.zeros((2, size)),
        log_beta=np.full((2, size), -np.inf),
        log_gamma=np.log(probability),
    )
    return Model(assemble(states, "S", "none", longest_chain=0), {"seed": seed, "prune": DEFAULT_PRUNE})
