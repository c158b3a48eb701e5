"""Tables that depend only on a grammar's structure outlive its weights, and the others do not."""

import pickle

import pytest
import torch

import dopgpu
from dopgpu.grammar.start_symbol import started
from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.numba_backend.layout import weights
from dopgpu.model import engine_of


@pytest.fixture
def grammar():
    return engine_of(dopgpu.train(dopgpu.demo_treebank())).grammar


def test_only_a_change_of_weights_shares_tables(grammar):
    first, second = (grammar.replace(log_gamma=grammar.log_gamma - step) for step in (1, 2))
    assert first.child_rank is second.child_rank
    assert first.derived(lexical_states) is second.derived(lexical_states)
    assert first.derived(weights).entries is second.derived(weights).entries
    assert first.derived(weights).gamma == pytest.approx(second.derived(weights).gamma * torch.e)
    for other in (grammar.replace(rule_count=grammar.rule_count + 1), pickle.loads(pickle.dumps(first))):
        assert other.child_rank is not first.child_rank


def test_copies_on_the_host_have_their_own_weights(grammar):
    narrow = grammar.to(grammar.device, torch.float32)
    shifted = narrow.replace(log_gamma=narrow.log_gamma - 1)
    assert shifted.host.child is narrow.host.child
    assert torch.equal(shifted.host.log_gamma, shifted.log_gamma.double())
    assert torch.equal(narrow.host.log_gamma, narrow.log_gamma.double())


def test_another_start_keeps_its_tables_and_follows_the_weights(grammar):
    gammas = [(grammar.log_gamma - step).requires_grad_() for step in (1, 2)]
    first, second = (started(grammar.replace(log_gamma=gamma), "NP") for gamma in gammas)
    assert first.child_rank is second.child_rank
    assert second.symbol_labels[second.start] == "NP"
    assert torch.autograd.grad(second.log_gamma.sum(), gammas[1])[0].min() == 1
