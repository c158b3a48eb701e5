"""The distribution over the parses of a dense PCFG, such as a neural network gives for each sentence."""

from typing import NamedTuple

from torch import Tensor

from dopgpu.dense.descent import Descent
from dopgpu.dense.distribution import PcfgDistribution
from dopgpu.dense.scaled_chart import ScaledChart


class DenseMarginals(NamedTuple):
    """Expected counts. The first three have the shapes of the potentials, so those of shared ones are batch sums."""

    terms: Tensor  # [B, n, T]
    rules: Tensor  # [B, N, N + T, N + T]
    roots: Tensor  # [B, N]
    spans: Tensor  # [B, n, n + 1, N + T] by start and end (exclusive)


class DensePosterior(PcfgDistribution[DenseMarginals]):
    """B sentences of at most n words under N nonterminals and T preterminals. Made by `from_dense`.

    A tree has one derivation, and all have the same length. So `decode` gives the most probable tree, exactly, for mpp,
    mpd, viterbi, shortest and sl-dop alike, whatever `mpp` says. `k_best` then lists that many trees.
    """

    _scaled_kind = ScaledChart
    _descent_kind = Descent

    @property
    def marginals(self) -> DenseMarginals:
        """The gradients of `log_partition`, themselves differentiable; 0 for a sentence without a parse."""
        return DenseMarginals(*self._counts())
