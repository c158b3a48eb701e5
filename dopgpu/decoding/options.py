"""What to look for among a sentence's parses, and how hard."""

from collections.abc import Callable
from dataclasses import dataclass

from dopgpu.arguments import DEFAULT_ERROR, DEFAULT_MAX_SAMPLES, DEFAULT_THETA, check_samples, checked_seed
from dopgpu.errors import DopError
from dopgpu.sampling.stopping.bem import check_error, check_theta
from dopgpu.trees.tree import Tree


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `Model.parse` that choose a tree."""

    objective: str = "mpp"
    mpp: str = "rescore"
    samples: int = 1000
    seed: int = 0
    method: str = "exact"  # the sampler
    theta: float = DEFAULT_THETA
    error: float = DEFAULT_ERROR
    max_samples: int = DEFAULT_MAX_SAMPLES
    count_unseen: bool = True
    threshold: float = 0.4  # mcp: the posterior above which a bracket is worth having
    k_best: int | None = None  # certify: how many parses to give; sl-dop: among how many to choose
    budget: int | None = None  # certify: trees to rescore; mpd and shortest: partial fragments to keep
    loss: Callable[[Tree, Tree], float] | None = None  # mbr: of a candidate against a sampled tree

    def __post_init__(self) -> None:
        vars(self)["seed"] = checked_seed(self.seed)
        check_samples(self.samples)
        check_samples(self.max_samples, "max_samples")
        for name in ("k_best", "budget"):
            if getattr(self, name) is not None:
                check_samples(getattr(self, name), name)
        check_theta(self.theta)
        check_error(self.error)
        if not 0 <= self.threshold < 1:
            raise DopError(f"threshold must be at least 0 and below 1, not {self.threshold}")
