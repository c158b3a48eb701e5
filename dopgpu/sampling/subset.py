"""Bod's second method (1993, section 3): parse with a random share of the candidates at every item.

A candidate is an anchored rule, with all the fragments that use it there. Which ones are kept takes no account of
their probabilities, so the samples follow the posterior only as the share goes to 1.
"""

import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels import randomness
from dopgpu.kernels.segments import take
from dopgpu.sampling.ancestral import every_sample, sample_streams
from dopgpu.sampling.recording import Recording
from dopgpu.sampling.samples import Samples
from dopgpu.sampling.sources import ForestSource
from dopgpu.sampling.subforests import Drawn, Subforests, groups


def by_subsets(parsed: ParsedBatch, samples: int, seed: int, *, share: float = 0.5) -> Samples:
    """Each sample parses with `share` of the candidates, which is doubled for as long as that gives no parse."""
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 < share <= 1:
        raise DopError(f"share must be above 0 and at most 1, not {share!r}")
    forest = parsed.forest
    backend = parsed.engine.backend
    recording = Recording(parsed.forest, samples)
    sentence, number = every_sample(torch.arange(len(forest.batch), device=forest.grammar.device), samples)
    for doubling in range(1100):  # enough to take any float to 1
        streams = sample_streams(forest.batch, seed, sentence, number)
        missing = torch.ones_like(number, dtype=torch.bool)
        for some in groups(forest, sentence):
            drawn = _round(Subforests(forest, backend, sentence[some]), streams[some], doubling, share)
            recording.add(drawn, sentence[some], number[some])
            missing[some].index_fill_(0, drawn.subforest, False)
        sentence = sentence[missing]
        number = number[missing]
        if share >= 1 or not len(sentence):
            break
        share *= 2
    return Samples(recording.keys, recording.parsed, ForestSource(parsed, recording), "subset", approximate=True)


def _round(subforests: Subforests, streams: Tensor, number: int, share: float) -> Drawn:
    """An item keeps each edge with the probability `share`, and one in any case."""
    edges = subforests.edges
    round_streams = randomness.streams(streams, torch.full_like(streams, number))
    draw = edges.draws(round_streams) & randomness.LOW_BITS
    item = subforests.item(edges.subforest, take(subforests.forest.edge_item, edges.original))
    least = torch.zeros_like(subforests.items.subforest).scatter_reduce_(0, item, draw, "amin", include_self=False)
    kept = (draw < int(share * 2**32)) | (draw == take(least, item))
    return subforests.draw(*subforests.useful(edges.subforest[kept], edges.original[kept]), streams)
