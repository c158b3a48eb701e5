"""A potential that is a function from a forest to the log weights of its edges, as an ensemble's votes are."""

from collections.abc import Callable

from torch import Tensor

from dopgpu.inference.potential import BatchPotential
from dopgpu.kernels.forest import Forest


class EdgeWeights(BatchPotential):
    keeps_fragments = False

    def __init__(self, weigh: Callable[[Forest], Tensor]) -> None:
        self._weigh = weigh  # gives [E]

    def apply(self, forest: Forest) -> Forest:
        weight = self._weigh(forest)
        if forest.edge_log_weight is not None:
            weight = weight + forest.edge_log_weight
        return forest.replace(edge_log_weight=weight)
