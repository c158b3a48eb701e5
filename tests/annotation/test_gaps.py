"""Trees with gaps are held, split, joined, written and read without loss."""

import pickle
import random
import re
from itertools import combinations
from xml.etree import ElementTree

import pytest
from shared_data import shared

import dopgpu
from dopgpu import DopError, Tree
from dopgpu.formats.treebanks.crossing import with_punctuation_lowered, without_crossing
from dopgpu.formats.writers.table import TreeWriter
from dopgpu.trees.cleaning import under_top
from dopgpu.trees.functions import FunctionLabels
from dopgpu.trees.gaps import has_gap, join_gaps, split_gaps

pytestmark = pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")

WAKE = "(S (VP (V 0=wake) (PRT 2=up)) (NP 1=him))"


def parse(text):
    return Tree.parse(text, discontinuous=True)


def random_tree(seed, labels):
    """Any nodes may be merged, so phrases have any number of gaps. The constituents are noted on the way."""
    generator = random.Random(seed)
    words = generator.choices(["a", "b", "-LRB-", "1=2", "é", "\\"], k=generator.randint(1, 9))
    nodes = [(f"(T {position}={word} )", (position,)) for position, word in enumerate(words)]
    constituents = [("T", positions) for _, positions in nodes]
    while len(nodes) > 1 or constituents[-1][0] != "TOP":
        generator.shuffle(nodes)
        merged = [nodes.pop() for _ in range(generator.randint(1, min(3, len(nodes))))]
        label = generator.choice(labels) if nodes else "TOP"
        positions = tuple(sorted(position for _, own in merged for position in own))
        nodes.append((f"({label} {' '.join(text for text, _ in merged)})", positions))
        constituents.append((label, positions))
    return parse(nodes[0][0]), constituents


def read_back(trees, output_format, folder, **options):
    writer = TreeWriter(output_format, FunctionLabels.of(trees) if options else None)
    (folder / "trees").write_text("".join(f"{writer.text(tree, n)}\n" for n, tree in enumerate(trees, 1)), "utf-8")
    return dopgpu.read_treebank(folder / "trees", discontinuous=True, **options)


def interleaves(tree):
    """Whether two siblings of one label each have a word within the other's extent."""
    for node in tree.subtrees():
        own = [child.constituents()[0] for child in node.children if isinstance(child, Tree)]
        for (label, one), (other_label, other) in combinations(own, 2):
            if label == other_label and any(other[0] < position < other[-1] for position in one):
                return True
    return False


def test_a_tree_holds_gaps():
    tree = parse(WAKE)
    assert (tree.leaves(), tree.tags(), str(tree)) == (["wake", "him", "up"], ["V", "NP", "PRT"], WAKE)
    assert tree.constituents()[:2] == [("S", (0, 1, 2)), ("VP", (0, 2))]
    assert tree == parse("(S (NP 1=him) (VP (PRT 2=up) (V 0=wake)))") == parse(tree.pretty(10))
    assert tree != Tree.parse("(S (VP (V wake) (PRT up)) (NP him))")
    assert eval(repr(tree)) == pickle.loads(pickle.dumps(tree)) == tree
    assert tree.to_nltk().leaves() == ["0=wake", "2=up", "1=him"]
    assert Tree.parse(WAKE).leaves()[0] == "0=wake"
    assert parse("(S (B 1=b) (A 0=a))") == Tree.parse("(S (A a) (B b))")
    with pytest.raises(DopError, match="no spans"):
        tree.spans()
    with pytest.raises(DopError, match="same position"):
        parse("(S (A 0=a) (B 0=b))")


def test_a_drawing_has_the_words_in_order_and_no_label_on_another():
    for seed in range(30):
        tree, _ = random_tree(seed, "AB")
        texts = [each for each in ElementTree.fromstring(dopgpu.to_svg(tree)) if each.tag.endswith("text")]
        words = sorted((int(each.get("x")), each.text) for each in texts if each.get("font-style"))
        assert [word for _, word in words] == tree.leaves()
        assert len({(each.get("x"), each.get("y")) for each in texts}) == len(texts)


def test_parts_have_their_marks():
    assert str(split_gaps(parse(WAKE))) == "(S (VP*first (V wake)) (NP him) (VP*last (PRT up)))"
    assert str(join_gaps(Tree.parse("(S (A*last (X a)) (B*first (X b)))"))) == "(S (A (X a)) (B (X b)))"


def test_random_trees_come_back(tmp_path):
    trees = []
    for seed in range(400):
        tree, constituents = random_tree(seed, "ABC")
        assert sorted(tree.constituents()) == sorted(constituents)
        assert tree.has_positions == any(has_gap(positions) for _, positions in constituents)
        split = split_gaps(tree)
        assert not split.has_positions
        assert split.leaves() == without_crossing(tree).leaves() == tree.leaves()
        assert (join_gaps(split) == tree) != interleaves(tree)
        trees.append(tree)
    assert 0 < sum(map(interleaves, trees)) < 40
    assert read_back(trees, "discbracket", tmp_path) == read_back(trees, "export", tmp_path) == trees


@pytest.mark.parametrize(
    ("name", "with_gaps", "lost"),
    [("alpino.xml", 952, 1), ("tiger-sample.export", 5, 0), ("tiger.xml", 0, 0), ("tueba-sample.export", 0, 0)],
)
def test_real_trees_come_back(name, with_gaps, lost, tmp_path):
    trees = dopgpu.read_treebank(shared(f"data/other/{name}"), discontinuous=True, function_tags=True)
    some = trees[::10]
    for output_format in ("discbracket", "export"):
        assert read_back(some, output_format, tmp_path, function_tags=True) == (
            under_top(some) if output_format == "export" else some
        )
    plain = [with_punctuation_lowered(FunctionLabels(on_all_tags=True).stripped(tree)) for tree in trees]
    assert sum(tree.has_positions for tree in plain) == with_gaps
    assert sum(join_gaps(split_gaps(tree)) != tree for tree in plain) == lost


def test_moving_later_gives_what_reading_gives():
    path = shared("data/other/tiger-sample.export")
    assert list(map(without_crossing, dopgpu.read_treebank(path, discontinuous=True))) == dopgpu.read_treebank(path)


def test_traces_and_cuts_leave_the_positions_whole(tmp_path):
    (tmp_path / "a").write_text("(S (VP (-NONE- 0=*) (V 2=wake#v) (PRT 4=up)) (NP 3=him) (X 1=x))\n")
    (tree,) = dopgpu.read_treebank(tmp_path / "a", discontinuous=True, cut_words="#.*")
    assert str(tree) == "(S (X 0=x) (VP (V 1=wake) (PRT 3=up)) (NP 2=him))"


@pytest.mark.parametrize("word", ["#500", "%%", "#EOS"])
def test_export_refuses_a_word_that_would_be_misread(word):
    with pytest.raises(DopError, match=re.escape(word)):
        TreeWriter("export").text(Tree.parse(f"(S (A {word}))"))
