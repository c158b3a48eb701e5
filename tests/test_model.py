"""The model's own calls: pruning and its retries, fallbacks, the lexicon, budgets, threads and files."""

import math
import pickle

import oracle
import pytest
import safetensors.numpy
import torch
from helpers import exact_model
from hypothesis import given, settings
from hypothesis import strategies as st

import dopgpu
from dopgpu import DopError, DopWarning, Tree
from dopgpu.inference.batching import _batches, _even_batches
from dopgpu.kernels import numba_backend
from dopgpu.trees.binarize import Binarization, label_of, unbinarize

AMBIGUOUS = "she saw the man with a telescope ."


@pytest.fixture(scope="module")
def demo():
    return dopgpu.train(dopgpu.demo_treebank())


labels = st.sampled_from(["S", "NP", "A|<B>", "-LRB-", "~", "=A", "'x", "^S"])
words = st.sampled_from(["x", "(", "'x", "S", "é"])
trees = st.recursive(
    st.builds(lambda label, word: Tree(label, (word,)), labels, words),
    lambda below: st.builds(Tree, labels, st.lists(below | words, min_size=1, max_size=5).map(tuple)),
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(trees, st.sampled_from([None, 0, 1, 2]), st.sampled_from(["right", "left"]), st.booleans())
def test_trees_survive_binarizing(tree, markov, direction, parents):
    nodes, tokens = Binarization(markov, direction, parents).apply(tree)
    assert len({(start, end) for _, start, end in nodes}) == 2 * len(tokens) - 1
    assert unbinarize([(label_of(symbol), start, end) for symbol, start, end in nodes], tokens) == tree


@pytest.mark.parametrize(
    "settings", [{}, {"markov": 0}, {"markov": 2, "direction": "left"}, {"parent_annotation": True}]
)
def test_scores_of_all_parses_sum_to_the_sentence(settings, backend):
    model = dopgpu.train(dopgpu.demo_treebank(), unknown="none", **settings).to(backend=backend)
    posterior = model.posterior([AMBIGUOUS], prune=0)
    parses = list(posterior.sample(20_000, method="naive").counts()[0])
    assert len(parses) == posterior.parse_counts()[0].count > 1
    assert torch.tensor(model.score(parses), dtype=torch.float64).logsumexp(0).item() == pytest.approx(
        posterior.log_partition.item()
    )


def test_pruning_keeps_what_the_pcfg_finds_likely(backend):
    model = dopgpu.train(dopgpu.demo_treebank(), estimator="pcfg").to(backend=backend)
    exact, pruned = (model.posterior([AMBIGUOUS], prune=prune) for prune in (0, 0.3))
    best = model.parse([AMBIGUOUS], prune=0)
    assert exact.log_prob(best).exp() > 0.7
    assert pruned.parse_counts()[0].count == 1 < exact.parse_counts()[0].count
    assert pruned.log_partition.item() == pytest.approx(model.score(best)[0])


def test_a_sentence_that_pruning_loses_is_retried_alone(backend):
    model = exact_model(["(S (S x) (S x))"], backend)
    posterior = model.posterior(["x x", "x x x x x x", "x y"], prune=0.9)
    assert posterior.thresholds[0] == 0.9 > posterior.thresholds[1] > posterior.thresholds[2] == 0
    assert posterior.log_partition.isfinite().tolist() == [True, True, False]


def test_impossible_sentences_do_not_make_their_batch_parse_again(backend, monkeypatch):
    model, sizes = exact_model(["(S (A x) (B y))"], backend), []
    kernels = model.posterior(["x y"])._parsed.engine.backend
    prune = kernels.prune
    monkeypatch.setattr(kernels, "prune", lambda *given: sizes.append(len(given[1])) or prune(*given))
    posterior = model.posterior(["y x", "x y", "z", "x y"], prune=0.1)
    assert posterior.log_partition.exp().tolist() == pytest.approx([0, 1, 0, 1])
    assert (posterior.thresholds, sizes) == ((0, 0.1, 0, 0.1), [4, 2])


def test_a_sentence_that_underflows_in_the_backbone_is_not_taken_for_impossible(monkeypatch):
    prune = numba_backend.prune

    def underflowing(grammar, batch, threshold, memory):
        rules, parsable = prune(grammar, batch, threshold, memory)
        fits = (batch.length < 3) | (threshold == 0)
        return type(rules)(*(column[fits[rules.sentence]] for column in rules)), parsable & fits

    monkeypatch.setattr(numba_backend, "prune", underflowing)
    model = exact_model(["(S (A x) (B y))", "(S (A x) (B y) (B y))"])
    posterior = model.posterior(["x y", "x y y"], prune=0.1)
    assert posterior.thresholds == (0.1, 0)
    assert posterior.log_partition.isfinite().all()


def test_fallback_keeps_partial_analyses(backend):
    model = dopgpu.train(dopgpu.demo_treebank(), unknown="none").to(backend=backend)
    with pytest.warns(DopWarning, match="no parse"):
        (tree,) = model.parse(["the old cat zzz in the garden"])
    assert (
        str(tree) == "(TOP (FALLBACK (NP (DT the) (JJ old) (NN cat)) (X zzz) (PP (IN in) (NP (DT the) (NN garden)))))"
    )
    assert next(model.results(["zzz"], fallback=False)).status == "no-parse"


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("threshold", [0.0, 0.3, 0.5, 0.8])
def test_mcp_gains_at_least_as_much_as_any_parse(seed, threshold):
    bank = oracle.random_treebank(seed, size=8)
    truth, sentence = oracle.Oracle(oracle.fragment_weights(bank, "bonnema")), max(map(oracle.words, bank), key=len)
    marginals = truth.marginals(sentence)

    def gain(tree):
        return sum(marginals[span] - threshold for span in oracle.spans(tree) if span[2] - span[1] > 1)

    found = oracle.read(str(exact_model(bank).parse([sentence], objective="mcp", threshold=threshold, prune=0)[0]))
    assert oracle.words(found) == sentence

    def has_chain(tree):
        phrases = [span[1:] for span in oracle.spans(tree)[1:] if span[2] - span[1] > 1]
        return len(set(phrases)) < len(phrases)

    rivals = [tree for tree in truth.parses(sentence) if threshold >= 0.5 or not has_chain(tree)]
    assert gain(found) >= max(map(gain, rivals)) - 1e-9


def test_unknown_words_take_their_tags_from_their_form():
    examples = {"P": "Иван Ольга Пётр Нина", "N": "столы дубы сады мосты", "V": "шёл пел ел спал"}
    bank = [f"(S ({tag} {word}) (. .))" for tag, row in examples.items() for word in row.split()]
    parsed = dopgpu.train(bank).parse(["Сергей .", "коты .", "читал .", "Столы ."], objective="mcp")
    assert [tree.tags()[0] for tree in parsed] == ["P", "N", "V", "N"]


def test_a_tree_has_one_score_whether_or_not_its_tags_were_given(demo):
    parses = list(demo.results([AMBIGUOUS, "Zed liked the blorps .", "The cook watched a saw ."]))
    assert demo.score([parse.tree for parse in parses]) == pytest.approx(
        [parse.log_prob for parse in parses], abs=1e-12
    )


def test_fragments_match_through_a_signature():
    bank = [f"(S (A (N {word})) (. .))" for word in ("1984", "2001", "1066")]
    bank += [f"(S (B (N {word})) (. .))" for word in ("cats", "dogs", "bees")]
    assert [tree.children[0].label for tree in dopgpu.train(bank).parse(["1848 .", "ants ."])] == ["A", "B"]


def test_unseen_tags_and_pairs_degrade_gracefully(demo):
    (tree,) = demo.parse([[("she", "PRP"), ("telescope", "VBD"), (".", ".")]])
    assert str(tree) == "(TOP (S (NP (PRP she)) (VP (VBD telescope)) (. .)))"
    with pytest.warns(DopWarning, match="no tag PRON"):
        (tree,) = demo.parse([[("she", "PRON"), ("slept", "VBD"), (".", ".")]])
    assert str(tree) == "(TOP (S (NP (PRP she)) (VP (VBD slept)) (. .)))"


@pytest.mark.parametrize("length", [150, 450])
def test_dop1_does_not_underflow(length, backend):
    """One right-branching tree has a closed form, and its weights reach 2**-length."""
    tree = "".join(f"(S (W w{i}) " for i in range(length - 1)) + "(E end)" + ")" * (length - 1)
    model = exact_model([tree], backend, estimator="dop1")
    fragments = [1]
    for _ in range(length - 1):
        fragments.append(2 * (fragments[-1] + 1))
    total = sum(fragments[1:])
    # Of a sentence made of the last word pair alone, only fragments of the lowest S are parses.
    assert model.score([f"(S (W w{length - 2}) (E end))"]) == pytest.approx(
        [math.log(2 * (1 + 1 / (length - 1))) - math.log(total)]
    )
    assert model.score([tree]) == pytest.approx(model.to(backend="torch").score([tree]))
    assert math.isfinite(model.score([tree])[0])


def test_a_deep_tree_needs_no_recursion():
    tree = "(S " + "(A " * 1500 + "x" + ")" * 1501
    assert math.isfinite(dopgpu.train([tree], estimator="pcfg").score([tree])[0])


def test_results_do_not_depend_on_memory_or_threads(demo):
    sentences = [tree.leaves() for tree in dopgpu.demo_treebank()]
    expected = list(demo.results(sentences, samples=300))
    torch.set_num_threads(2)
    try:
        assert list(demo.to(memory=2**20).results(sentences, samples=300)) == expected
        assert torch.get_num_threads() == 2
        threaded = demo.posterior(sentences).sample(500).keys
    finally:
        torch.set_num_threads(1)
    assert torch.equal(threaded, demo.posterior(sentences).sample(500).keys)


def test_batches_fit_and_shrink_so_that_threads_finish_together():
    sizes = [2**22 * (130 - index // 4) // 30 for index in range(400)]
    alone, shared = (list(_batches(list(range(400)), sizes, 2**28, threads)) for threads in (1, 8))
    for batches in (alone, shared):
        assert [index for batch in batches for index in batch] == list(range(400))
        assert max(len(batch) * sizes[batch[0]] for batch in batches) <= 2**28
    assert min(len(batch) * sizes[batch[0]] for batch in alone[:-1]) > 0.9 * 2**28
    loads = [0] * 8
    for batch in shared:
        loads[loads.index(min(loads))] += sum(sizes[index] for index in batch)
    assert max(loads) - min(loads) <= 2**26
    assert list(_batches([0, 1], [2**30, 2**29], 2**28, 2)) == [[0], [1]]


def test_a_sentence_beyond_the_budget_is_too_long_and_the_rest_go_on(demo, backend):
    long = "she saw the man" + " with a dog" * 30 + " ."
    parses = list(demo.to(memory=2**21, backend=backend).results([long, AMBIGUOUS], prune=0))
    assert [parse.status for parse in parses] == ["too-long", "ok"]
    assert parses[0].tree.leaves() == long.split()


def test_a_saved_model_is_the_same_model(demo, tmp_path):
    demo.save(tmp_path / "a.dop")
    loaded = dopgpu.load(tmp_path / "a.dop")
    loaded.save(tmp_path / "b.dop")
    assert (tmp_path / "a.dop").read_bytes() == (tmp_path / "b.dop").read_bytes()
    sentences = [AMBIGUOUS, "Zed liked blorps ."]
    assert list(loaded.results(sentences)) == list(demo.results(sentences))
    assert pickle.loads(pickle.dumps(loaded)).parse(sentences) == demo.parse(sentences)


def test_damaged_foreign_and_newer_files_are_named(demo, tmp_path):
    path = tmp_path / "m.dop"
    demo.save(path)
    good = path.read_bytes()
    arrays = safetensors.numpy.load(good)
    for content, cause in (
        (good[: len(good) // 2], "truncated"),
        (good[:5], "truncated"),
        (good[:-50] + bytes([good[-50] ^ 1]) + good[-49:], "checksum"),
        (safetensors.numpy.save(arrays), "not a dopgpu model"),
        (safetensors.numpy.save(arrays, {"dopgpu_format_version": "99"}), "upgrade"),
    ):
        path.write_bytes(content)
        with pytest.raises(DopError, match=f"m.dop.*{cause}"):
            dopgpu.load(path)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.parse("one string"),
        lambda model: model.parse([AMBIGUOUS], objective="best"),
        lambda model: model.parse([AMBIGUOUS], constraints=[]),
        lambda model: model.parse([AMBIGUOUS], seed="a"),
        lambda model: model.posterior([]),
        lambda model: model.posterior([""]),
        lambda model: model.posterior([AMBIGUOUS]).log_prob(["(S other words)"]),
        lambda model: model.to("cpu", backend="numba", dtype=torch.float32),
        lambda model: dopgpu.train([]),
        lambda model: dopgpu.train("trees.mrg"),
    ],
)
def test_misuse_gets_our_error(demo, call):
    with pytest.raises(DopError):
        call(demo)


def test_mcp_keeps_a_required_span_that_no_label_is_sure_of():
    model = exact_model([f"(S (P x) ({label} (P x) (P x)))" for label in "ABC"])
    free, bound = model.parse(["x x x"] * 2, objective="mcp", constraints=[None, dopgpu.Constraints(required=[(1, 3)])])
    assert [(1, 3) in {span[1:] for span in tree.spans()} for tree in (free, bound)] == [False, True]


@pytest.mark.parametrize("direction", ["right", "left"])
def test_split_labels_are_learned_hidden_and_can_start_a_parse(direction, backend):
    finite, infinitive = "(VP (V {}) (N x) (N x))", "(VP (TO to) (N x) (N x))"
    bank = [f"(S (N x) {finite.format('go')})"] * 90 + [f"(S (N x) (X (V go) {infinitive}))"] * 30
    model = dopgpu.train(bank, unknown="none", direction=direction).to(backend=backend)
    assert model.info()["split_labels"] == ["VP > TO"]
    assert dopgpu.train(bank, estimator="dop1").info()["split_labels"] == []
    assert [str(tree) for tree in model.parse(["x go to x x"])] == [bank[-1]]
    assert model.score([f"(S (N x) {infinitive})"]) == [-math.inf]
    phrases = [finite.format("go"), infinitive]
    assert [str(tree) for tree in model.parse(["go x x", "to x x"], start="VP")] == phrases
    assert model.score(phrases, start="VP") == pytest.approx([math.log(0.75), math.log(0.25)])


def test_a_gpu_s_batches_are_few_and_even():
    sizes = [100 - index // 5 for index in range(400)]
    batches = _even_batches(list(range(400)), sizes, 9000)
    assert [index for batch in batches for index in batch] == list(range(400))
    assert [sum(sizes[index] for index in batch) for batch in batches] == pytest.approx([sum(sizes) / 3] * 3, abs=100)
    assert (_even_batches([], [], 10), _even_batches([0, 1], [30, 20], 10)) == ([], [[0], [1]])
