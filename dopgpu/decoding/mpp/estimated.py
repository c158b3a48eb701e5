"""The most probable parse from the estimates of a sampler other than the exact one."""

import math

import numpy as np

from dopgpu.decoding.mpp.certify import certified_from
from dopgpu.decoding.mpp.fixed_size import TIE
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.errors import DopError
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.sampling.samplers import draw

_RESCORED = 16  # trees with the greatest estimates


def by_estimates(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The tree with the greatest estimate under `options.method`, or the best of the leading ones, or a proved one."""
    if options.mpp not in ("frequency", "rescore", "certify"):
        raise DopError(
            f"the stopping rule {options.mpp} holds for independent, unweighted, exact samples only; "
            f"with the {options.method} sampler, use frequency, rescore or certify"
        )
    samples = draw(parsed, options.samples, options.seed, options.method)
    estimates = samples.estimates(2 if options.mpp == "frequency" else max(_RESCORED, options.k_best or 1))
    scores: dict[int, list[float]] = {}
    if options.mpp != "frequency" and any(estimates):
        pairs = [(sentence, estimate.tree) for sentence, leading in enumerate(estimates) for estimate in leading]
        for (sentence, _), score in zip(pairs, parsed.log_joint(pairs).tolist(), strict=True):
            scores.setdefault(sentence, []).append(score)
    if options.mpp == "certify":
        known = {
            sentence: {estimate.tree: score for estimate, score in zip(estimates[sentence], own, strict=True)}
            for sentence, own in scores.items()
        }
        return certified_from(parsed, options, known)

    found = {}
    for sentence in samples.parsed.nonzero()[:, 0].tolist():
        leading = estimates[sentence]
        rescored = scores.get(sentence)
        # A tie goes to the greater estimate.
        best = int(np.argmax(np.array(rescored) >= max(rescored) - TIE)) if rescored else 0
        second = leading[1].estimate if len(leading) > 1 else 0
        found[sentence] = Parse(
            leading[best].tree,
            log_prob=rescored[best] if rescored else None,
            samples=options.samples,
            stopped_by="fixed",
            ratio=leading[0].estimate / second if second else math.inf,
        )
    return found
