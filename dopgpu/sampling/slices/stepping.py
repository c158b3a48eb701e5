"""One step of some chains: cut their slices, parse them as one small forest, and draw a derivation from each."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.forest import BYTES_PER_EDGE, Forest, over_budget
from dopgpu.kernels.segments import take
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.devices import is_out_of_memory
from dopgpu.sampling.ancestral import starts_fragment
from dopgpu.sampling.slices.beta import Beta
from dopgpu.sampling.slices.cutting import EDGE_COUNT, ITEM, RULE, USED, Cut, Nodes, Thresholds, cut_slice
from dopgpu.sampling.slices.guide import Candidates, Guide, cell_count, host_rules
from dopgpu.sampling.slices.packing import forest_of

# Chains start from the first of these ever larger slices that has a parse. De Bondt's are his reduced grammars.
_GUIDED_STARTS = (0.0, -1.0, -2.0, -4.0, -8.0, -math.inf)
_REDUCTIONS = (math.log(1e-2), math.log(1e-3), -math.inf)


class Stepper:
    """Moves C chains. To the back end, each is a sentence of its own."""

    def __init__(self, parsed: ParsedBatch, guides: dict[int, Guide], sentence: Ints, beta: Beta | None) -> None:
        """`sentence` [C] is sorted. Thresholds are de Bondt's if there is a `beta`."""
        self._parsed = parsed
        self._device_sentence = parsed.index(sentence.tolist())
        self._batch = parsed.batch.select(self._device_sentence)
        engine = parsed.engine
        n = self._batch.longest
        self._guides = guides
        self._sentence = sentence
        self._beta = beta
        self._roots = self._batch.start_symbol.tolist()
        self._rules = engine.grammar.derived(host_rules)
        self._log_heights = np.empty(0) if beta is None else beta.log_cdf(self._rules.log_theta)
        self._candidates = Candidates.room(self._rules, n)
        self._cut = Cut.room(1024, np.zeros((cell_count(n), len(engine.grammar.symbols), 2), np.int32))

    def start(self, streams: Tensor) -> Nodes:
        """A derivation for each chain whose sentence has one."""
        waiting = np.arange(len(self._sentence))
        parts = []
        for log_scale in _GUIDED_STARTS if self._beta is None else _REDUCTIONS:
            heights = self._log_heights if self._beta is None else self._rules.log_theta
            parts.append(self._draw(waiting, Thresholds(log_scale, False, heights), Nodes.joined([]), streams))
            waiting = np.setdiff1d(waiting, parts[-1].owner)
            if not len(waiting):
                break
        return Nodes.joined(parts)

    def step(self, current: Nodes, streams: Tensor) -> Nodes:
        started = np.flatnonzero(np.bincount(current.owner))
        moved = self._draw(started, Thresholds(0.0, True, self._log_heights), current, streams)
        # The current derivation always survives, so only underflow can leave a chain without one. It then stays.
        stays = np.bincount(moved.owner, minlength=len(self._sentence))[current.owner] == 0
        return Nodes.joined([moved, current.where(stays)]) if stays.any() else moved

    def _draw(self, chains: Ints, thresholds: Thresholds, current: Nodes, streams: Tensor) -> Nodes:
        """From the slices of `chains` that have a parse. Those that do not fit together go in halves."""
        engine = self._parsed.engine
        try:
            self._fill(chains, thresholds, current, streams.cpu().numpy())
            forest = forest_of(engine.grammar, self._batch, self._cut, self._log_weights(thresholds), engine.memory)
            return self._sample(forest, streams)
        except Exception as error:
            if len(chains) == 1 or not is_out_of_memory(error):
                raise
        return Nodes.joined([self._draw(half, thresholds, current, streams) for half in np.array_split(chains, 2)])

    def _fill(self, chains: Ints, thresholds: Thresholds, current: Nodes, streams: Ints) -> None:
        """Cut the slices of `chains`, with twice the room for as long as they do not fit."""
        memory = self._parsed.engine.memory
        sentence = self._sentence[chains]
        bounds = [0, *((sentence[1:] != sentence[:-1]).nonzero()[0] + 1).tolist(), len(chains)]
        by_sentence = [chains[low:high] for low, high in pairwise(bounds)]

        def fits(own: Ints) -> bool:
            guide = self._guides[self._sentence[own[0]]]
            root = self._roots[own[0]]
            return cut_slice(self._rules, guide, thresholds, current, self._candidates, self._cut, own, streams, root)

        self._cut.sizes[:] = 0
        while not all(map(fits, by_sentence)):
            self._cut.numbers[:] = 0
            room = 2 * len(self._cut.edges)
            if room * BYTES_PER_EDGE > memory:
                raise over_budget(memory)
            self._cut = Cut.room(room, self._cut.numbers)

    def _log_weights(self, thresholds: Thresholds) -> Floats:
        cut = self._cut
        beta = self._beta
        edge = slice(cut.sizes[EDGE_COUNT])
        if beta is None:
            return -cut.log_levels[edge]
        level = cut.log_levels[edge]
        rule = cut.edges[edge, RULE]
        if not thresholds.random:
            return np.zeros(len(rule))
        # A free threshold was compared as its quantile. For a PCFG, these weights give de Bondt's equation 20.
        is_used = cut.items[cut.edges[edge, ITEM], USED] >= 0
        log_u = np.where(is_used, level, beta.log_quantile(level))
        return np.where(self._rules.right[rule] >= 0, -self._rules.log_theta[rule] - beta.log_density(log_u), 0)

    def _conditioned(self, forest: Forest) -> Forest:
        """Potentials know the sentences, and not the chains."""
        parsed = self._parsed
        if not parsed.potentials:
            return forest
        items = forest.items._replace(sentence=take(self._device_sentence, forest.items.sentence))
        new = parsed.conditioned(forest.replace(batch=parsed.batch, items=items))
        # Items keep their order, and each chain's end with its root.
        chain = take(forest.items.sentence, forest.roots)
        next_root = torch.searchsorted(new.roots, torch.arange(len(new.items.sentence), device=chain.device))
        return new.replace(batch=self._batch, items=new.items._replace(sentence=take(chain, next_root)))

    def _sample(self, forest: Forest, streams: Tensor) -> Nodes:
        if not len(forest.edge_bundle):
            return Nodes.joined([])
        forest = self._conditioned(forest)
        chart = self._parsed.engine.inside(forest)
        roots = forest.roots[chart.log_roots() > -math.inf]
        if not len(roots):
            return Nodes.joined([])
        chain = take(forest.items.sentence, roots)
        trace = chart.trace(roots, take(streams, chain))
        bundle = take(forest.edge_bundle, trace.edge)
        item = take(forest.bundle_item, bundle)
        columns = (
            take(forest.items.sentence, item),
            take(forest.bundle_rule, bundle),
            take(forest.items.start, item),
            take(forest.items.end, item),
            starts_fragment(forest, trace).long(),
        )
        return Nodes(*torch.stack(columns).cpu().numpy())
