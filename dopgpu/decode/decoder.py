"""From a posterior to one `Parse` for each sentence, by any objective."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import replace

import torch

from dopgpu.chart.posterior import Posterior
from dopgpu.decode.fallback import fallback_tree
from dopgpu.decode.options import Options
from dopgpu.decode.result import Parse

# Each takes a posterior in which some sentence has a parse, and answers for those that have.
Decoder = Callable[[Posterior, Options], dict[int, Parse]]

# By module and function, so that a run imports only the decoder that it uses.
_DECODERS = {
    "rescore": "mpp.by_sampling",
    "frequency": "mpp.by_sampling",
    "bod": "controlled.by_stopping_rule",
    "bem": "controlled.by_stopping_rule",
    "bks": "controlled.by_stopping_rule",
    "bkst": "controlled.by_stopping_rule",
    "certify": "certify.certified",
    "reweighted": "controlled.by_estimates",
    "mcp": "constituents.max_constituents",
    "mpd": "derivations.most_probable",
    "viterbi": "derivations.viterbi",
    "shortest": "derivations.shortest",
    "sl-dop": "derivations.simplest_of_likeliest",
    "max-rule": "max_rule.max_rule",
    "mbr": "risk.minimum_risk",
}


def _decoder(options: Options) -> Decoder:
    name = options.objective
    if name == "mpp":
        name = options.mpp if options.method == "exact" else "reweighted"
    module, function = _DECODERS[name].split(".")
    return getattr(importlib.import_module(f"dopgpu.decode.{module}"), function)


@torch.no_grad()
def decode(posterior: Posterior, options: Options, *, prune: float, fallback: bool, log_probs: bool) -> list[Parse]:
    """With `log_probs`, trees are scored even where the objective did not need it."""
    found = _decoder(options)(posterior, options) if posterior._parsed else {}
    unscored = {index: parse.tree for index, parse in found.items() if log_probs and parse.log_prob is None}
    if unscored:
        scores = posterior.log_joint([unscored.get(index) for index in range(len(posterior))]).tolist()
        found |= {index: replace(found[index], log_prob=scores[index]) for index in unscored}
    parses = []
    for index, log_z in enumerate(posterior.log_partition.tolist()):
        if index in found:
            parses.append(replace(found[index], log_z=log_z, prune=posterior.thresholds[index]))
        elif fallback:
            start = int(posterior._batch.start_symbol[index])
            parses.append(Parse(fallback_tree(posterior._engine, posterior.sentences[index], start, prune), "fallback"))
        else:
            parses.append(Parse(None, "no-parse"))
    return parses
