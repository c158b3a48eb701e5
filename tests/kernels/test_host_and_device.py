"""What a CPU does in a compiled loop and a GPU by tensor operations, each against its definition."""

import random
from collections import Counter
from itertools import accumulate

import pytest
import torch

import dopgpu
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels import forest_layout, randomness, subtrees
from dopgpu.kernels.batch import Batch
from dopgpu.sampling import tally
from dopgpu.trees.sentence import as_sentence


@pytest.mark.parametrize("mix", [randomness.mix, randomness.mix_on_device])
def test_mix_is_splitmix64(mix):
    """The first outputs of that generator from the seed 0, in a tensor that is not contiguous."""
    states = torch.tensor([[randomness.signed(step * randomness.GOLDEN), 0] for step in (1, 2, 3)]).T
    before = states.clone()
    assert [value % 2**64 for value in mix(states)[0].tolist()] == [
        0xE220A8397B1DCDAF,
        0x6E789E6AA1B965F4,
        0x06C45D188009454F,
    ]
    assert torch.equal(states, before)


@pytest.mark.parametrize("rank_keys", [tally.rank_keys, tally.sorted_rank_keys])
@pytest.mark.parametrize(("size", "top"), [(1, 16), (7, 2), (300, 16), (300, 1000)])
def test_rank_keys_rank_by_count_and_then_by_first_sample(rank_keys, size, top):
    draw = random.Random(size)
    pools = [[draw.getrandbits(64) - 2**63 for _ in range(kinds)] for kinds in (1, 5, 200)]
    pools.append(list(range(40)))  # which all want one slot of the hash table
    rows = [draw.choices(pool, k=size) for pool in pools]
    first, count = tally.first_and_count(rank_keys(torch.tensor(rows), top), size)
    for row, firsts, counts in zip(rows, first.tolist(), count.tolist(), strict=True):
        expected = [(row.index(key), times) for key, times in Counter(row).most_common(top)]
        assert [pair for pair in zip(firsts, counts, strict=True) if pair[1]] == expected


@pytest.mark.parametrize("find", [subtrees.by_hashing, subtrees.by_sorting])
def test_subtrees_are_listed_once_and_after_their_children(find):
    """The first two trees have the same rules over the same spans, and go round the cycles in another order."""
    bank = [
        "(S (A (B (A (C (A (X x)))))) (A (X x)))",
        "(S (A (C (A (B (A (X x)))))) (A (X x)))",
        "(S (A (X x)) (A (B (A (X x)))))",
        "(S (A (X x) (X x)) (A (X x)))",
    ]
    grammar, trees = dopgpu.train(bank, estimator="pcfg")._grammar, [dopgpu.Tree.parse(text) for text in bank]
    pairs = [(0, trees[0]), (0, trees[1]), (0, trees[2]), (0, trees[0]), (1, trees[3]), (2, trees[1])]
    batch = Batch.of(grammar, [as_sentence(trees[index]) for index in (0, 3, 1)])
    arrays, _ = match_trees(grammar, batch, pairs)
    rows, roots = find(grammar, batch, arrays.sentence, arrays.tree, arrays.rule, arrays.start, arrays.end)

    listed = []
    for sentence, start, end, rule, *children in rows.T.tolist():
        below = " ".join(listed[child][3] for child in children if child >= 0) or "x"
        listed.append((sentence, end - start, start, f"({grammar.symbol_labels[grammar.rule_parent[rule]]} {below})"))
    expected = {
        (sentence, end - start, start, str(node))
        for sentence, tree in pairs
        for node, (_, start, end) in zip(tree.subtrees(), tree.spans(), strict=True)
    }
    assert sorted(listed) == sorted(expected)
    assert [each[:3] for each in listed] == sorted(each[:3] for each in expected)
    assert [(listed[root][0], listed[root][3]) for root in roots.tolist()] == [(n, str(tree)) for n, tree in pairs]


@pytest.mark.parametrize("lay_out", [forest_layout.layout_on_host, forest_layout.layout_on_device])
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_edges_are_bundled_by_item_and_rule(lay_out, share):
    """With only a `share` of a chart's edges, some items have none."""
    model = dopgpu.train(dopgpu.demo_treebank(), max_sites=2)
    forest = model.posterior(["she saw the man with a dog with a dog .", "she slept ."], prune=0)._parsed.forest
    grammar = forest.grammar
    kept = torch.rand(len(forest.edge_item), generator=torch.Generator().manual_seed(0)) < share
    edges = list(zip(forest.edge_item[kept].tolist(), forest.edge_rule[kept].tolist(), strict=True))
    layout = lay_out(grammar, forest.items.symbol, forest.edge_item[kept], forest.edge_rule[kept])

    bundles = sorted(set(edges))
    symbols = forest.items.symbol.tolist()
    assert list(zip(layout.bundle_item.tolist(), layout.bundle_rule.tolist(), strict=True)) == bundles
    assert [bundles[bundle] for bundle in layout.edge_bundle.tolist()] == edges
    sizes = {
        "bundle_edges": [edges.count(bundle) for bundle in bundles],
        "bundle_states": [int(grammar.block_size[rule]) for _, rule in bundles],
        "item_bundles": [sum(own == item for own, _ in bundles) for item in range(len(symbols))],
        "item_sites": [int(grammar.variants[symbol]) for symbol in symbols],
        "item_rules": [grammar.rule_parent.tolist().count(symbol) for symbol in symbols],
    }
    for name, expected in sizes.items():
        assert getattr(layout, name).tolist() == list(accumulate(expected, initial=0)), name
    assert layout.state_count == sum(sizes["bundle_states"])
    assert layout.site_count == sum(sizes["item_sites"])
    assert layout.table_size == sum(sizes["item_rules"])
