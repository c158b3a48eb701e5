"""Running the chains of a batch, and keeping their samples."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import check_samples
from dopgpu.grammar.backbone import backbone
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels import randomness
from dopgpu.kernels.forest import Forest, Items, over_budget
from dopgpu.kernels.segments import group, run_starts, take
from dopgpu.runtime.arrays import Ints
from dopgpu.sampling.ancestral import sample_streams
from dopgpu.sampling.recording import Recording
from dopgpu.sampling.samples import Chains, Samples
from dopgpu.sampling.slices.beta import Beta
from dopgpu.sampling.slices.cutting import Nodes
from dopgpu.sampling.slices.guide import cell_count, guide_of
from dopgpu.sampling.slices.stepping import Stepper
from dopgpu.sampling.sources import ForestSource
from dopgpu.sampling.subforests import Drawn

_FIXED_POINT = 1024  # sums of integers are equal for equal trees, in whatever order they are added
_BYTES_PER_ITEM = 8  # in a guide, and as many again in the one table by which items are numbered
_STEPS_AT_ONCE = 64
_MOST_WORDS = 4096  # of the chains that step together


def by_slices(
    parsed: ParsedBatch,
    samples: int,
    seed: int,
    *,
    a: float | None = None,
    b: float | None = None,
    chains: int = 8,
    burn_in: int = 50,
    thin: int = 1,
) -> Samples:
    """`samples` in all, from `chains` that each drop `burn_in` steps and then keep one step in `thin`.

    With `a` or `b`, thresholds are de Bondt's, from Beta(a, b); the other of the two has his value.
    """
    beta = None if a is None and b is None else Beta(0.3 if a is None else a, 1.0 if b is None else b)
    check_samples(chains, "chains")
    check_samples(burn_in, "burn_in", least=0)
    check_samples(thin, "thin")
    chains = min(chains, samples)
    kept = []
    for stepper, sentence, chain in _steppers(parsed, chains, beta):
        streams = sample_streams(parsed.batch, seed, parsed.index(sentence.tolist()), parsed.index(chain.tolist()))
        current = stepper.start(streams)
        steps = burn_in + thin * math.ceil(samples / chains) if len(current.owner) else 0
        for step, own_streams in enumerate(_by_step(streams, steps)):
            current = stepper.step(current, own_streams)
            earlier, skipped = divmod(step + 1 - burn_in - thin, thin)
            if earlier >= 0 and not skipped:
                number = earlier * chains + chain[current.owner]
                place = sentence[current.owner] * samples + number
                kept.append(current._replace(owner=place).where(number < samples))
    return _samples(parsed, Nodes.joined(kept), samples, chains)


def _by_step(streams: Tensor, steps: int) -> Iterator[Tensor]:
    """The chains' streams [C] for each step."""
    for first in range(0, steps, _STEPS_AT_ONCE):
        numbers = torch.arange(first, min(first + _STEPS_AT_ONCE, steps), device=streams.device)
        yield from randomness.streams(streams, numbers[:, None])


def _steppers(parsed: ParsedBatch, chains: int, beta: Beta | None) -> Iterator[tuple[Stepper, Ints, Ints]]:
    """For the chains that step together, with the sentence and the number [C] of each."""
    grammar = parsed.engine.grammar
    memory = parsed.engine.memory
    lengths = list(map(len, parsed.batch.sentences))
    sizes = [cell_count(n) * len(grammar.symbols) * _BYTES_PER_ITEM for n in lengths]
    if 2 * max(sizes) > memory:
        raise over_budget(memory)
    most_chains = _MOST_WORDS // max(lengths)
    together = max(1, min(most_chains // chains, memory // 4 // max(sizes)))
    for first in range(0, len(lengths), together):
        indexes = range(len(lengths))[first : first + together]
        guides = {index: guide_of(parsed, index) for index in indexes}
        sentence = np.repeat(indexes, chains)
        chain = np.tile(np.arange(chains), len(indexes))
        for low in range(0, len(chain), most_chains):
            some = slice(low, low + most_chains)
            yield Stepper(parsed, guides, sentence[some], beta), sentence[some], chain[some]


def _samples(parsed: ParsedBatch, nodes: Nodes, samples: int, chains: int) -> Samples:
    """From `nodes` whose owners are places in [B, S]."""
    grammar = parsed.engine.grammar
    sample, rule, start, end, substituted = (torch.from_numpy(column).to(grammar.device) for column in nodes)
    forest, edge = _outline(parsed, Items(sample // samples, start, end, take(grammar.rule_parent, rule)), rule)
    recording = Recording(forest, samples)
    every = torch.arange(len(parsed.batch) * samples, device=grammar.device)
    recording.add(Drawn(sample, edge, substituted.bool()), every // samples, every % samples)
    # Mixing is judged by each tree's log probability under the backbone.
    terms = (take(grammar.derived(backbone).rule_weight, rule).log() * _FIXED_POINT).round().long()
    sums = torch.zeros_like(every).index_add_(0, sample, terms)
    statistic = sums.view(-1, samples).to(grammar.dtype) / _FIXED_POINT
    source = ForestSource(parsed, recording, forest)
    return Samples(recording.keys, recording.parsed, source, "slice", _chains=Chains(chains, statistic))


def _outline(parsed: ParsedBatch, items: Items, rule: Tensor) -> tuple[Forest, Tensor]:
    """A forest with an edge for each distinct rule over a span among V nodes, and each node's edge [V].

    It only names the nodes of samples and is never parsed, so it has no children, no roots and no use for a budget.
    """
    grammar = parsed.engine.grammar
    batch = parsed.batch
    span = batch.cell(items.sentence, items.start, items.end)
    order, opens_edge = group(span * len(grammar.rule_parent) + rule)
    node_edge = torch.empty_like(order).scatter_(0, order, opens_edge.cumsum(0) - 1)
    edge_node = order[opens_edge]  # one of those that have the edge
    opens_item = run_starts(take(span, edge_node), take(items.symbol, edge_node))
    item_node = edge_node[opens_item]
    forest = Forest.of_edges(
        grammar,
        batch,
        Items(*(take(column, item_node) for column in items)),
        roots=item_node[:0],
        edge_item=opens_item.cumsum(0) - 1,
        edge_rule=take(rule, edge_node),
        edge_children=edge_node.new_full((2, len(edge_node)), -1),
        memory=2**62,
    )
    return forest.replace(memory=parsed.engine.memory), node_edge
