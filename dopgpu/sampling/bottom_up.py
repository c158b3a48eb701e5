"""Bod's bottom-up sampler (Goodman 2001, figure 8), weighted by inside values so that it is exact.

For each sample, every site of the chart picks one subderivation, from narrow to wide: a fragment, completed by what
the narrower sites have picked. A site below a unary rule picks afresh, since a cycle may come to it more than once.
The random numbers are those of the top-down sampler, which therefore finds the same sample and can replay it.
"""

import torch
from torch import Tensor

from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.segments import expand, offsets, take
from dopgpu.kernels.torch_backend.chart import LogChart
from dopgpu.sampling.ancestral import Ancestral, every_sample
from dopgpu.sampling.samples import Samples, by_sentence
from dopgpu.sampling.sources import ForestSource

_BYTES_PER_SITE = 4000  # of one sample: an entry in the table, and the nodes within one fragment


def bottom_up(parsed: ParsedBatch, samples: int, seed: int) -> Samples:
    forest = parsed.forest
    has_parse = parsed.chart.log_roots().isfinite()
    logs = LogChart(forest, *parsed.chart.log_values())
    source = Ancestral(logs, seed)
    sentence, number = every_sample(has_parse.nonzero()[:, 0], samples)
    most_sites = int(take(forest.item_sites, forest.sentence_items).diff().max())
    size = max(1, forest.memory // (_BYTES_PER_SITE * most_sites))
    keys = torch.empty_like(number)
    for low in range(0, len(keys), size):
        piece = slice(low, low + size)
        keys[piece] = _root_keys(logs, sentence[piece], *source.roots_and_streams(sentence[piece], number[piece]))
    return Samples(by_sentence(keys, has_parse, samples), has_parse, ForestSource(parsed, source), "bottom-up")


def _root_keys(chart: LogChart, sentence: Tensor, roots: Tensor, streams: Tensor) -> Tensor:
    """[W] the tree keys of these samples, from a table with an entry for each site of each one's sentence."""
    forest = chart.forest
    bounds = take(forest.item_sites, forest.sentence_items)
    counts = take(bounds.diff(), sentence)
    shift = offsets(counts)[:-1] - take(bounds, sentence)  # [W] from a site to its entry
    sample = torch.repeat_interleave(counts)
    table = torch.zeros_like(sample)
    site = torch.arange(len(table), device=table.device) - take(shift, sample)
    site_item, _ = expand(forest.item_sites.diff(), forest.site_count)
    item = take(site_item, site)
    width = take(forest.items.end - forest.items.start, item)
    width.masked_fill_(take(chart.sites, site).isinf(), 0)  # a site without a derivation picks nothing
    entries_by_width = width.argsort(stable=True).split(torch.bincount(width).tolist())

    # Each entry of one width descends as a sample of its own, until it substitutes at a narrower site.
    for entries in entries_by_width[1:]:
        descent = chart.descent(take(streams, take(sample, entries)))
        arrivals = descent.enter(take(item, entries), take(site, entries))
        while len(arrivals.sample):
            visits = descent.visit(arrivals)
            table.index_add_(0, take(entries, visits.sample), take(forest.edge_key, visits.edge) * visits.salt)
            arrivals = descent.arrive(visits)
            is_narrower = arrivals.substituted & (arrivals.salt == 1)
            entry = take(entries, arrivals.sample[is_narrower])
            narrower_entry = take(shift, take(sample, entry)) + arrivals.site[is_narrower]
            table.index_add_(0, entry, take(table, narrower_entry))
            arrivals = arrivals.only((~is_narrower).nonzero()[:, 0])
    return take(table, shift + take(forest.item_sites, roots))
