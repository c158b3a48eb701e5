"""What a back end provides: a forest pass, an inside pass, and a chart that can be walked back and sampled."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.runtime.arrays import Floats

MAX_SWEEPS = 100_000  # over the unary edges of a span, which end sooner when no value changes


class Trace(NamedTuple):
    """The V nodes of some derivations, by sample and in preorder."""

    sample: Tensor  # [V] the derivation, by its place in the call
    edge: Tensor  # [V]
    state: Tensor  # [V]
    substituted: Tensor  # [V] whether the state was drawn at a site, rather than reached from its parent
    log_choice: Tensor  # [V] the log probability of what the sampler chose here


class Counts(NamedTuple):
    """Expected uses. Those of edges and weights are the derivatives of the roots' log values by the log weights."""

    edges: Tensor  # [E]
    alpha: Tensor  # [2, N]
    beta: Tensor  # [2, N]
    gamma: Tensor  # [N]
    sites: Tensor  # [site_count] substitutions


class Chart(Protocol):
    """The inside values of a forest. Samples [W] come sorted by sentence, and start at items that have a derivation."""

    @property
    def sample_bytes(self) -> int:
        """What one sample of `draw` takes at most, for each word of its sentence."""

    @property
    def forest(self) -> Forest: ...

    def log_roots(self) -> Tensor:
        """[roots] the log inside value of variant 0 of each root."""

    def log_values(self) -> tuple[Tensor, Tensor]:
        """The logs of all states' values [state_count] and of all sites' [site_count]."""

    def edge_posteriors(self) -> Tensor:
        """[E] how often each edge is expected to be used, summed over the roots that have a derivation."""

    def expected_counts(self, root_weight: Tensor, *, by_state: bool) -> Counts:
        """The outside pass: the counts under each root that has a derivation, times `root_weight` [roots], summed.

        Those weights may have either sign. Without `by_state`, the counts of alpha, beta and gamma are empty.
        """

    def draw(self, items: Tensor, streams: Tensor) -> Tensor:
        """[W] the tree keys of one derivation for each sample."""

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        """The same derivations as `draw`, whole."""

    def proposal(self, grammar: Grammar) -> Chart:
        """A chart to sample from with the weights of `grammar`, in which all that is possible here has the value 1."""


@runtime_checkable
class LinearOnHost(Protocol):
    """What a chart may offer besides, so that a search on the host need not take the log of every value."""

    def linear_values(self) -> tuple[Floats, Floats, Floats]:
        """The states' values [state_count] and the sites' [site_count], and the log [I] of each item's scale."""


class Backend(Protocol):
    CPU_BATCH_BYTES: int  # the size of batch beyond which a CPU gains nothing

    def prune(self, grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
        """The anchored rules whose posterior under the backbone exceeds `threshold` [B], and who has a parse [B].

        Posteriors flow down from the root, and an item whose own is not above the threshold passes nothing on.
        Where the threshold is 0 the pass is over truth values, so that it keeps every rule of every parse.
        Elsewhere it heeds `batch.span_factors`; a chain of unary rules gets those of its two ends.
        """

    def pack(self, grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
        """What `Forest.of_rules` gives."""

    def inside(self, forest: Forest) -> Chart: ...


def divergence() -> DopError:
    return DopError("the weights of a unary cycle sum to infinity, or too nearly so")
