"""Pictures, tables and plots, read back and compared with what they should show."""

import itertools
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import dopgpu
from dopgpu import DopError, Tree

matplotlib.use("agg")

CHECKOUT = Path(__file__).parents[2]
MARKUP = "<b>&amp;\"'</text>"


def texts(svg):
    return ElementTree.fromstring(svg).findall("{*}text")


def cells(html):
    return [["".join(cell.itertext()) for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


@pytest.fixture
def model():
    """`x $y$` has the parses A with 3/4 and B with 1/4."""
    yield dopgpu.from_fragments({"(S (A x) (C $y$))": 0.75, "(S (B x) (C $y$))": 0.25})
    pyplot.close("all")


def test_a_tree_shows_its_nodes_and_its_words_in_one_line():
    for tree in dopgpu.demo_treebank():
        shown = texts(tree._repr_svg_())
        assert [text.text for text in shown] == str(tree).replace("(", "").replace(")", "").split()
        words = [text for text in shown if text.get("font-style")]
        assert len({word.get("y") for word in words}) == 1
        for left, right in itertools.pairwise(words):
            assert int(right.get("x")) - int(left.get("x")) > 3.5 * len(left.text + right.text)


def test_markup_and_control_characters_stay_text():
    shown = texts(dopgpu.to_svg(Tree(MARKUP, [MARKUP, "a\x01"])))
    assert [text.text for text in shown] == [MARKUP, MARKUP, "a\ufffd"]
    model = dopgpu.train([Tree("S", [Tree("$", [MARKUP])])])
    samples = model.posterior([[MARKUP], ["a", "b"]]).sample(20)
    assert cells(samples._repr_html_())[1:] == [
        ["0", "20", "1", "0", f"(S ($ {MARKUP}))"],
        ["1", "", "", "", "no parse"],
    ]
    (parse,) = model.results([[MARKUP]], mpp="certify", k_best=2)
    header, values, _, best = cells(parse._repr_html_())
    assert dict(zip(header, values, strict=True))["certified"] == "True"
    assert best[1] == f"(S ($ {MARKUP}))"


def test_a_deep_tree_is_drawn():
    assert len(texts(Tree.parse("(A " * 5000 + "x" + ")" * 5000)._repr_svg_())) == 5001


def test_a_derivation_is_composed_leftmost_with_a_colour_for_each_fragment():
    shown = texts(dopgpu.to_svg(["(S (A) (V v (A)) (B))", "(A a (C))", "(C c)", "(A b)"]))
    assert [text.text for text in shown] == ["S", "A", "a", "C", "c", "V", "v", "A", "b", "B↓"]
    colour = {text.text: text.get("fill") for text in shown}
    assert colour["V"] == colour["v"] == colour["B↓"]
    assert len({colour[word] for word in "vacb"}) == 4
    for fragments, cause in [
        (["(S (A))", "(B b)"], "its site is A"),
        (["(S a)", "(B b)"], "no open site"),
        ([], "one"),
    ]:
        with pytest.raises(DopError, match=cause):
            dopgpu.to_svg(fragments)


def test_sampled_derivations_draw_their_own_trees():
    trees = dopgpu.demo_treebank()
    samples = dopgpu.train(trees, markov=None).posterior([trees[0]]).sample(20)
    for tree, derivation in zip(samples.trees()[0], samples.derivations()[0], strict=True):
        assert [text.text for text in texts(derivation._repr_svg_())] == [
            text.text for text in texts(tree._repr_svg_())
        ]


def test_the_picture_in_the_docs_is_what_its_script_draws(capsys):
    runpy.run_path(str(CHECKOUT / "scripts/manual/draw_parse.py"), run_name="__main__")
    assert capsys.readouterr().out == (CHECKOUT / "docs/images/parse.svg").read_text("utf-8")


def test_the_chart_of_marginals(model):
    ax = dopgpu.plot_marginals(model, "x $y$")
    assert ax.images[0].get_array().filled(-1) == pytest.approx(np.array([[0.75, 1], [-1, 1]]))
    labels = {text.get_position(): text.get_text() for text in ax.texts}
    assert labels == {(0, 0): "A\n0.75", (1, 0): "S\n1.00", (1, 1): "C\n1.00"}
    assert not ax.get_xticklabels()[1].get_parse_math()


def test_the_distribution_over_parses(model):
    ax = dopgpu.plot_parses(model, "x $y$", samples=4000)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.75, 0.25], abs=0.03)
    assert list(ax.lines[-1].get_xdata()) == pytest.approx([0.75, 0.25])
    assert ax.get_yticklabels()[1].get_text() == "+B[0:1] x, −A[0:1] x"


def test_the_legend_stays_in_the_figure_beside_long_names():
    words = [f"extraordinarily{number}" for number in range(24)]
    model = dopgpu.from_fragments({"(PHRASE (PHRASE) (PHRASE))": 0.5, **{f"(PHRASE {word})": 0.02 for word in words}})
    ax = dopgpu.plot_parses(model, words, samples=20)
    ax.figure.draw_without_rendering()
    whole, figure = ax.get_tightbbox(), ax.figure.bbox
    assert figure.x0 <= whole.x0 < whole.x1 <= figure.x1
    assert ax.bbox.width > 3 * ax.figure.dpi
    pyplot.close("all")


def test_convergence_heeds_the_weights_and_its_band_is_binomial(model):
    ax = dopgpu.plot_convergence(model, "x $y$", samples=400, runs=60)
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([0.75] * 3, abs=0.02)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 400, 1]) == pytest.approx(2 * 1.645 * (0.75 * 0.25 / 400) ** 0.5, rel=0.3)


def test_the_bks_curves_end_where_parsing_stops(model):
    _, own = pyplot.subplots()
    assert dopgpu.plot_bks(model, "x $y$", runs=3, seed=4, ax=own) is own
    for seed, line in zip((4, 5, 6), own.lines[:3], strict=True):
        (parse,), z = model.results(["x $y$"], mpp="bks", seed=seed), line.get_ydata()
        assert len(z) == parse.samples
        assert z[-1] <= 0.05 / 0.95 < min(z[:-1])


def test_surprisal_is_plotted_with_sentences_aligned_at_their_ends():
    model = dopgpu.from_fragments({"(S (A a) (B $b$))": 0.25, "(S (B $b$))": 0.75})
    ax = dopgpu.plot_surprisal({"mine": model}, ["a $b$", "$b$"])
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 1, 2], [1, 2]]
    assert [y for line in ax.lines for y in line.get_ydata()] == pytest.approx([2, 0, 0, np.log2(4 / 3), 0])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a\n", "$b$\n$b$", "</s>\n</s>"]
    assert [text.get_text() for text in ax.get_legend().texts] == ["mine, sentence 1", "mine, sentence 2"]
    assert dopgpu.plot_surprisal(model, "a $b$").get_legend() is None
    with pytest.raises(DopError, match="at least one"):
        dopgpu.plot_surprisal(model, [])


def test_plots_say_what_is_missing(model, monkeypatch):
    with pytest.raises(DopError, match="no parse"):
        dopgpu.plot_marginals(model, "x x")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(DopError, match=r"pip install matplotlib"):
        dopgpu.plot_bks(model, "x $y$")
