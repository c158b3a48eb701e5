"""Released pickles of posteriors and of many samples hold a `ParsedBatch` that has no list of potentials."""

from typing import Any

from dopgpu.inference.potentials.edge_weights import EdgeWeights
from dopgpu.inference.potentials.restriction import constrained
from dopgpu.inference.potentials.span_scores import SpanScores
from dopgpu.kernels.forest import Forest


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of such a batch, as they are today."""
    kept = {name: state[name] for name in ("engine", "batch", "prune", "thresholds")}
    engine = state["engine"]
    if state["span_scores"] is not None:
        engine = engine.under(SpanScores(state["span_scores"], prunes=False))  # all pruning is done
    sentences = state["batch"].sentences
    potentials = constrained(engine, state["constraints"], len(sentences)).bind(sentences)
    if state["votes"] is not None:
        potentials.append(EdgeWeights(state["votes"]))
    forest = state["_pruned"]
    if forest is not None:
        forest = Forest(**{name.replace("node", "bundle"): value for name, value in vars(forest).items()})
    return kept | {"potentials": potentials, "_pruned": forest}
