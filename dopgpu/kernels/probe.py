"""A tiny case that takes a back end through all its kernels, to be compared with the torch back end."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dopgpu.grammar.assemble import assemble
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.estimation.weights import constant_beta
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import randomness, torch_backend
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.interface import Backend
from dopgpu.trees.binarize import Binarization
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import as_tree

# Ambiguous, with a unary cycle, and with blocks that take all lanes of a warp, so that a missing barrier can show.
_SHAPES = ("(S (A (A {0} {1}) {1}))", "(S (A {1} (A {0} {1})))", "(S {0} (S (A {1} {0})))")
_TREES = [shape.format(f"(A (P w{a}))", f"(A (P w{b}))") for shape in _SHAPES for a in range(9) for b in range(a)]
_CYCLE = "(S (A (A (A (P w0)) (A (P w1)))))"
_SENTENCES = {"w1 w0 w0": 0.0, "w0 w3 w2": 0.01}  # with their thresholds
_SAMPLES = 40
_MEMORY = 2**24


def _results(backend: Backend, grammar: Grammar) -> dict[str, Tensor]:
    batch = Batch.of(grammar, [as_sentence(sentence) for sentence in _SENTENCES])
    spans = (len(batch), batch.longest, batch.longest + 1, len(grammar.labels))
    factors = torch.linspace(0.5, 2, math.prod(spans), dtype=torch.float32, device=grammar.device)
    batch = replace(batch, span_factors=factors.view(spans))
    rules, _ = backend.prune(grammar, batch, grammar.log_gamma.new_tensor(list(_SENTENCES.values())), _MEMORY)
    chart = backend.inside(backend.pack(grammar, batch, rules, _MEMORY))
    roots = chart.forest.roots.repeat_interleave(_SAMPLES)
    streams = randomness.streams(roots, torch.arange(len(roots), device=roots.device))
    trace = chart.trace(roots, streams)
    counts = chart.expected_counts(grammar.log_gamma.new_tensor([1.0, -0.5]), by_state=True)
    return {
        "forests": torch.stack(rules),
        "inside values": chart.log_roots(),
        "posteriors": chart.edge_posteriors(),
        "gradients": torch.cat([count.flatten() for count in counts]),
        "samples": chart.draw(roots, streams),
        "derivations": torch.zeros_like(roots).index_add_(0, trace.sample, trace.edge + trace.state),
    }


def difference(backend: Backend, device: torch.device, dtype: torch.dtype) -> str | None:
    """The first thing that `backend` gets wrong, if any."""
    subtrees = Subtrees.of(map(as_tree, [*_TREES, _CYCLE]), Binarization(None))
    grammar = assemble(constant_beta(subtrees, 0.5), "S", "none", longest_chain=subtrees.longest_chain)
    grammar = grammar.to(device, dtype)
    expected = _results(torch_backend, grammar)
    found = _results(backend, grammar)
    tolerance = 1000 * torch.finfo(dtype).eps
    for name, right in expected.items():
        same = torch.equal if not right.is_floating_point() else lambda a, b: torch.allclose(a, b, 0, tolerance)
        if right.shape != found[name].shape or not same(right, found[name]):
            return f"their {name} differ from those of the torch kernels"
    return None
