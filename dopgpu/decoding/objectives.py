"""The table of objectives, and the step from a parsed batch to one `Parse` for each sentence."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple

import torch

from dopgpu.arguments import check_choice
from dopgpu.decoding import constituents, max_rule, max_spans, pcfg, risk
from dopgpu.decoding.derivations import best
from dopgpu.decoding.fallback import without_parse
from dopgpu.decoding.mpp import certify, estimated, fixed_size, sequential
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.errors import warn
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.sampling.samplers import SAMPLERS

# Each takes a batch in which some sentence has a parse, and answers for those that have.
Decoder = Callable[[ParsedBatch, Options], dict[int, Parse]]


class Method(NamedTuple):
    """A way to find the most probable parse."""

    decoder: Decoder
    reads: tuple[str, ...]  # the `Options` that it heeds


class Objective(NamedTuple):
    decoder: Decoder
    pcfg_decoder: Callable[[pcfg.Pcfg, Options], dict[int, Parse]]
    reads: tuple[str, ...] = ()
    of_derivations: bool = False


_SAMPLING = ("samples", "method")
_STOPPING = ("error", "max_samples")

MPP_METHODS = {
    "rescore": Method(fixed_size.by_sampling, _SAMPLING),
    "frequency": Method(fixed_size.by_sampling, _SAMPLING),
    "bod": Method(sequential.by_stopping_rule, _STOPPING),
    **dict.fromkeys(("bem", "bks", "bkst"), Method(sequential.by_stopping_rule, (*_STOPPING, "theta", "count_unseen"))),
    "certify": Method(certify.certified, (*_SAMPLING, "k_best", "budget")),
}


def _most_probable_parse(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    return (MPP_METHODS[options.mpp].decoder if options.method == "exact" else estimated.by_estimates)(parsed, options)


OBJECTIVES = {
    "mpp": Objective(_most_probable_parse, pcfg.most_probable, ("mpp", "method")),  # and those of its method
    "mcp": Objective(constituents.max_constituents, pcfg.max_constituents, ("threshold",)),
    "mpd": Objective(best.most_probable, pcfg.most_probable, ("budget",), of_derivations=True),
    "viterbi": Objective(best.viterbi, pcfg.most_probable, of_derivations=True),
    "shortest": Objective(best.shortest, pcfg.most_probable, ("budget",), of_derivations=True),
    "sl-dop": Objective(
        best.simplest_of_likeliest, pcfg.most_probable, ("samples", "k_best", "budget"), of_derivations=True
    ),
    "max-rule": Objective(max_rule.max_rule, pcfg.max_rule),
    "max-spans": Objective(max_spans.max_spans, pcfg.max_spans),
    "mbr": Objective(risk.minimum_risk, pcfg.minimum_risk, (*_SAMPLING, "k_best", "loss")),
}


def ignored(options: Options, *, of_pcfg: bool = False) -> list[str]:
    """The options that differ from their defaults, to no effect. A seed is never out of place."""
    check_choice("objective", options.objective, OBJECTIVES)
    check_choice("mpp", options.mpp, MPP_METHODS)
    check_choice("method", options.method, ("exact",) if of_pcfg else SAMPLERS)
    objective = OBJECTIVES[options.objective]
    read = {"objective", "seed", *objective.reads}
    if "mpp" in read:
        read.update(MPP_METHODS[options.mpp].reads)
    if of_pcfg and objective.pcfg_decoder is pcfg.most_probable:  # its search is exact, and goes on to any rank
        read.add("k_best")
    changed = (field.name for field in fields(Options) if getattr(options, field.name) != field.default)
    return [name for name in changed if name not in read]


def warn_of_ignored(options: Options, *, of_pcfg: bool = False) -> None:
    if names := ignored(options, of_pcfg=of_pcfg):
        chosen = f"mpp={options.mpp}" if options.objective == "mpp" else f"objective={options.objective}"
        warn(f"{' and '.join(names)} {'have' if names[1:] else 'has'} no effect with {chosen}")


@torch.no_grad()
def decode(parsed: ParsedBatch, options: Options, *, prune: float, fallback: bool, log_probs: bool) -> list[Parse]:
    """With `log_probs`, trees are scored even where the objective did not need it. Without, slices get no log_z."""
    if OBJECTIVES[options.objective].of_derivations:
        parsed.check_has_fragments(f"the objective {options.objective}")
    by_slices = (
        not parsed.prune and options.method == "slice" and options.mpp != "certify" and "method" not in ignored(options)
    )
    chosen = OBJECTIVES[options.objective].decoder(parsed, options) if by_slices or parsed.with_parse else {}
    if log_probs and (unscored := [(i, p.tree) for i, p in chosen.items() if p.tree and p.log_prob is None]):
        for (index, _), score in zip(unscored, parsed.log_joint(unscored).tolist(), strict=True):
            chosen[index] = replace(chosen[index], log_prob=score)
    parses = []
    log_zs = [None] * len(parsed.batch) if by_slices and not log_probs else parsed.log_z()
    for index, log_z in enumerate(log_zs):
        if index in chosen:
            # No one else holds it yet, and a copy would cost as much as printing the tree.
            vars(chosen[index]).update(log_z=log_z, prune=parsed.thresholds[index])
            parses.append(chosen[index])
        else:
            parses.append(without_parse(parsed, index, prune, fallback))
    return parses
