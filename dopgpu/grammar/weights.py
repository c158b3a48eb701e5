"""The weights that a user may change, and the grammar that follows them."""

from typing import Any

import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.runtime.caching import ordinary_tensors


class Weights:
    """Optimizers change tensors in ways that leave no trace, so the values themselves are compared at every call.

    A grammar holds a copy. What was parsed before a change thus stays as it was, and no kernel sees a user's memory.
    """

    def __init__(self, grammar: Grammar) -> None:
        with ordinary_tensors():
            copies = {name: tensor.clone() for name, tensor in grammar.tensors().items() if tensor.is_inference()}
        self.grammar = grammar.replace(**copies) if copies else grammar  # perhaps with outdated weights
        self._tensors: dict[str, Tensor] | None = None  # until a user asks for them
        self._copied: list[Tensor] = []  # their values when `grammar` was made

    @property
    def tensors(self) -> dict[str, Tensor]:
        if self._tensors is None:
            with torch.inference_mode(False):
                self._tensors = {name: getattr(self.grammar, name).clone() for name in WEIGHTS}
        return self._tensors

    def current(self) -> Grammar:
        """The grammar with the weights as they are now. Gradients go through it to `tensors`."""
        if self._tensors is not None and not self._is_up_to_date(list(self._tensors.values())):
            with torch.inference_mode(False), torch.enable_grad():
                self._follow(self._tensors)
        if unusable := self.grammar.derived(unusable_weights):
            raise DopError(unusable)
        return self.grammar

    def _is_up_to_date(self, tensors: list[Tensor]) -> bool:
        return bool(self._copied) and all(
            (new.requires_grad, new.dtype, new.device) == (old.requires_grad, old.dtype, old.device)
            and torch.equal(new, old)
            for new, old in zip(tensors, self._copied, strict=True)
        )

    def _follow(self, tensors: dict[str, Tensor]) -> None:
        old = self.grammar
        for name, tensor in tensors.items():
            like = getattr(old, name)
            if (tensor.shape, tensor.dtype, tensor.device) != (like.shape, like.dtype, like.device):
                raise DopError(f"{name} must keep its shape, type and device; Model.to moves a model")
        new = {name: tensor.clone() for name, tensor in tensors.items()}
        self._copied = list(new.values())
        # No fragment goes on where there is no child. Adding keeps a NaN visible, and the graph free of saved tensors.
        new["log_beta"] = new["log_beta"] + torch.zeros_like(old.log_beta).masked_fill_(old.child < 0, -torch.inf)
        complete = old.rule_complete and not any((new[n].isinf() & getattr(old, n).isfinite()).any() for n in WEIGHTS)
        self.grammar = old.replace(**new, rule_complete=complete)

    def __getstate__(self) -> dict[str, Any]:
        # The user's tensors stay tensors, so that an optimizer that is pickled with the model keeps them.
        return vars(self) | {"_copied": []}


def unusable_weights(grammar: Grammar) -> str | None:
    """Why these weights give no probabilities, if they do not."""
    counts = torch.stack([(~(getattr(grammar, name) < torch.inf)).sum() for name in WEIGHTS]).tolist()
    for name, count in zip(WEIGHTS, counts, strict=True):
        if count:
            return (
                f"{count:,} of the weights in {name} are NaN or +inf. Weight decay does that to the weights that are "
                "-inf, which means impossible; train model.module(), whose parameters are all finite"
            )
    return None
