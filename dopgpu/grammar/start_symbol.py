"""Starting a grammar from another label than its own start."""

from dataclasses import dataclass

import torch

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.trees.binarize import is_split


def started(grammar: Grammar, label: str | None) -> Grammar:
    """The grammar whose trees have `label` at the root."""
    if label is None or label == grammar.symbol_labels[grammar.start]:
        return grammar
    if label not in grammar.labels:
        raise DopError(f"cannot start from {label}: the model has no such label")
    if any(getattr(grammar, name).requires_grad for name in WEIGHTS):
        in_graph = _Start(label)(grammar)
        weights = {name: getattr(in_graph, name) for name in WEIGHTS}
        return grammar.shared(_Start(label)).replace(**weights, rule_complete=grammar.rule_complete)
    return grammar.derived(_Start(label))


@dataclass(frozen=True)
class _Start:
    label: str

    def __call__(self, grammar: Grammar) -> Grammar:
        names = [name for name in grammar.symbols if name.partition(" ")[0] == self.label]
        if self.label + " *" in names:
            names = [self.label + " *"]
        elif not all(name == self.label or is_split(name) for name in names):
            raise DopError(f"cannot start from {self.label}: the model has it with parent annotation")
        symbols = [grammar.symbols.index(name) for name in names]
        return grammar.replace(start=symbols[0]) if len(symbols) == 1 else self._joined(grammar, symbols)

    def _joined(self, grammar: Grammar, symbols: list[int]) -> Grammar:
        """Add a symbol that has the rules of all the label's parts, each part weighted by how often it occurs."""
        host = grammar.host_structure
        rule = torch.isin(host.rule_parent, host.rule_parent.new_tensor(symbols)).nonzero()[:, 0]
        rule = rule[(host.rule_arity[rule] == 1).argsort(stable=True)]
        state = torch.cat([torch.arange(*host.block_start[r : r + 2].tolist(), device="cpu") for r in rule.tolist()])
        occurrences = torch.bincount(host.rule_parent, host.rule_count)
        log_share = (occurrences[host.rule_parent[host.state_rule[state]]] / occurrences[symbols].sum()).log()
        rule = rule.to(grammar.device)
        state = state.to(grammar.device)

        added = {name: getattr(grammar, name)[..., rule] for name in ("rule_children", "rule_count")}
        for name in ("child", "child_variant", "variant", "word", *WEIGHTS):
            added[name] = getattr(grammar, name)[..., state]
        added["log_gamma"] = added["log_gamma"] + log_share.to(grammar.log_gamma)
        added["rule_parent"] = torch.full_like(rule, len(grammar.symbols))
        added["block_start"] = grammar.state_count + grammar.block_size[rule].cumsum(0)
        added["variants"] = grammar.variants[symbols].amax(0, keepdim=True)
        tensors = {name: torch.cat([getattr(grammar, name), more], -1) for name, more in added.items()}
        return grammar.replace(symbols=(*grammar.symbols, self.label + " *"), start=len(grammar.symbols), **tensors)
