"""The table of Chappelier and Rajman (2001): how many samples a stopping rule takes, and how often it is right."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from dopgpu.distribution import TreeDistribution
from dopgpu.kernels.segments import to_host
from dopgpu.runtime.devices import widest_float


class Setting(NamedTuple):
    """One row of the table."""

    theta: float
    error: float
    count_unseen: bool


class Summary(NamedTuple):
    """The runs of one setting on one sentence."""

    least: float
    most: float
    mean: float
    variance: float  # of the sizes, around that mean
    capped: float  # how many runs were
    hit_rate: float
    is_apart: bool  # whether the two best parses are theta apart, as the guarantee supposes


def summaries(posterior: TreeDistribution, settings: Sequence[Setting], **options: Any) -> list[list[Summary]]:
    """For each sentence, one for each setting; none if its best parse is not proved."""
    log_ratios = [best[0][1] - best[1][1] if best[1:] else math.inf for best in posterior.topk(2)]
    found: list[list[Summary]] = [[] for _ in log_ratios]
    for setting in settings:
        runs = posterior.stopping_runs(**options, **setting._asdict())
        dtype = widest_float(runs.samples.device)
        sizes = runs.samples.to(dtype)
        moments = (sizes.amin(1), sizes.amax(1), sizes.mean(1), sizes.var(1, correction=0))
        table = torch.stack([*moments, runs.capped.to(dtype).sum(1), runs.hit.to(dtype).mean(1)], 1)
        rows, proved = (array.tolist() for array in to_host(table, runs.proved))
        for own, row, is_proved, log_ratio in zip(found, rows, proved, log_ratios, strict=True):
            if is_proved:
                own.append(Summary._make([*row, log_ratio >= math.log(setting.theta)]))
    return found


@dataclass
class _Mean:
    """The mean over sentences of the means of their runs."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0  # of the sentences' means
    variance: float = 0.0  # the sum of the variances within sentences

    def add(self, mean: float, variance: float) -> None:
        self.count += 1
        self.total += mean
        self.squares += mean**2
        self.variance += variance

    @property
    def value(self) -> float:
        return self.total / self.count if self.count else math.nan

    @property
    def deviation(self) -> float:
        """Of a single run of any sentence."""
        return (
            math.sqrt(max((self.squares + self.variance) / self.count - self.value**2, 0)) if self.count else math.nan
        )

    def standard_error(self, runs: int) -> float:
        """From the chance of the runs alone: the sentences count as given."""
        return math.sqrt(self.variance / (runs - 1)) / self.count if self.count and runs > 1 else math.nan


@dataclass
class Row:
    """One setting, over the sentences so far."""

    setting: Setting
    runs: int
    least: float = math.inf
    most: float = -math.inf
    capped: int = 0
    sizes: _Mean = field(default_factory=_Mean)
    hits: _Mean = field(default_factory=_Mean)
    hits_apart: _Mean = field(default_factory=_Mean)

    def add(self, summary: Summary) -> None:
        self.least = min(self.least, summary.least)
        self.most = max(self.most, summary.most)
        self.capped += int(summary.capped)
        self.sizes.add(summary.mean, summary.variance)
        for hits in (self.hits, self.hits_apart) if summary.is_apart else (self.hits,):
            hits.add(summary.hit_rate, summary.hit_rate * (1 - summary.hit_rate))

    def record(self) -> dict[str, Any]:
        record = self.setting._asdict() | {"sentences": self.sizes.count, "runs": self.runs}
        record |= {"min": self.least, "max": self.most, "deviation": self.sizes.deviation, "capped": self.capped}
        for name, mean in (("mean", self.sizes), ("mpp", self.hits), ("mpp_apart", self.hits_apart)):
            record |= {name: mean.value, f"{name}_standard_error": mean.standard_error(self.runs)}
        return record | {"sentences_apart": self.hits_apart.count}

    def cells(self) -> dict[str, str]:
        def shown(mean: _Mean, scale: int, digits: int) -> str:
            parts = (mean.value, mean.standard_error(self.runs))
            return " ± ".join(f"{scale * part:,.{digits}f}" for part in parts if not math.isnan(part))

        return {
            "theta": f"{self.setting.theta:g}",
            "error": f"{self.setting.error:g}",
            "statistic": "guaranteed" if self.setting.count_unseen else "observed only",
            "min": f"{self.least:,.0f}",
            "max": f"{self.most:,.0f}",
            "mean": shown(self.sizes, 1, 1),
            "deviation": f"{self.sizes.deviation:,.0f}",
            "capped": f"{self.capped:,}",
            "% MPP": shown(self.hits, 100, 2),
            "sentences theta apart": f"{self.hits_apart.count:,}",
            "% MPP among them": shown(self.hits_apart, 100, 2),
        }
