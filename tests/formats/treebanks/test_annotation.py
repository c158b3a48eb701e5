"""Corpora whose words and labels carry more than a parser learns: each is read rightly, or the warning says how."""

import json
import re
import shlex

import nltk
import pytest
from shared_data import shared
from treebank_files import read, told

from dopgpu import DopError, Tree, evalb, paired_bootstrap, read_sentences, read_treebank, train
from dopgpu.cli import main

GOLD = "(TOP (S (NP (DT The) (NN otter)) (VP (VBD caught) (NP (DT a) (NN trout)))))"
UNLABELLED = "(X (X (XX The) (XX otter)) (X (XX caught) (X (XX a) (XX trout))))"


@pytest.fixture
def run(capsys):
    def call(*arguments):
        main(list(map(str, arguments)))
        return capsys.readouterr()

    return call


def advised(message):
    """The first option that a warning shows, with its value."""
    return shlex.split(re.search(r"--cut-\w+ (?:'[^']*'|[^\s,]+)|--keep-function-tags|--join-words", message)[0])


def first_sentence(text):
    return " ".join(Tree.parse(text.splitlines()[0]).leaves())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nbsp_splits_word.mrg", "(NP (CD 2_1/2) (NNS miles))"),
        ("spaces_split_words.prd", "(S (NP (N học_sinh) (P này)) (VP (V đọc) (NP (N sách_giáo_khoa))) (. .))"),
        ("wide_space_word.mrg", "(S (NP (NN 猫)) (PU _) (VP (VV 走る)))"),
        (
            "psd_lemma_on_punctuation_only.psd",
            "(, ,) (ADVP (ADV often)) (PP (P in) (NP (ADJ-D cold) (NS-D rivers))) (. .)",
        ),
        ("psd_remarks_become_words.psd", "(NP (D the) (N book)) (PUNC .)"),
        ("psd_remarks_become_words.psd", "(PUNC -LRB-) (ADVP (ADV early)) (PUNC -RRB-)"),
        ("childes_traces.parsed", "(WHNP (WP what)) (SQ (VP (AUX did) (NP (DT the) (NN goat)) (VP (VB chew)))) (. ?)"),
        ("unlabelled_words_become_labels.txt", UNLABELLED),
        ("tiger_long_head.xml", "(S (NP (ART Der) (NN Hund)) (VVFIN bellt))"),
    ],
)
def test_shared_files_are_read(run, name, expected):
    assert expected in run("convert", shared(f"cases/misread/{name}")).out


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("psd_hash_lemmas.lem", "(NP (NS Otters)) (VBD swam) (ADVP (ADV away)) (PUNC .)"),
        ("layered_leaves.dev", "(S (NP Kedi) (VP uyudu) (. .))"),
        ("induced_labels_collapse.mrg", "(NT-3 (NT-7 (T-1 The) (T-2 otter)) (NT-4 (T-9 caught)"),
    ],
)
def test_shared_files_are_read_with_the_option_that_the_warning_shows(run, name, expected):
    path = shared(f"cases/misread/{name}")
    out, err = run("convert", path, *advised(run("convert", path).err))
    assert expected in out
    assert "been misread" not in err


@pytest.mark.parametrize(
    "leaf", ["{0}#{0}_n", "{0}|x|y", "{0}/NN", "{0}^x", "{0}[x]", "{0}+x", "{0}\\x", "{{pos=N}}{{form={0}}}{{n=1}}"]
)
def test_each_command_warns_of_annotated_words_and_takes_the_advice(run, write, tmp_path, leaf):
    words = [leaf.format(word) for word in ("otters", "swim", "herons", "wade")]
    path = write("(S (NP (N {})) (VP (V {})) (# #))\n(S (NP (N {})) (VP (V {})))".format(*words))
    plain = write("(S (NP (N otters)) (VP (V swim)) (# #))\n(S (NP (N herons)) (VP (V wade)))\n", "plain")
    option = advised(run("convert", path).err)
    assert run("convert", path, *option).out == plain.read_text()
    assert advised(run("eval", path, path).err) == option
    assert advised(told(train, read_treebank(path))[1][0]) == option
    assert json.loads(run("eval", path, plain, "--json", *option).out)["f1"] == 100
    assert paired_bootstrap(path, plain, path, resamples=1, cut_words=option[1]).f1_a == 100
    assert next(read_sentences(path, input_format="trees", cut_words=option[1])).words == ("otters", "swim", "#")


@pytest.mark.parametrize("mark", "#@;{")
def test_annotated_labels_are_cut_before_they_are_cleaned(run, write, mark):
    path = write("(S@a (NP-SBJ@b (N@c otters) (-NONE-@d *)) (V@e swim))".replace("@", mark))
    assert run("convert", path, *advised(run("convert", path).err)).out == "(S (NP (N otters)) (V swim))\n"


def test_cutting_applies_to_every_format_and_to_given_trees(write):
    path = write("#BOS 1\ndogs#dog N.pl -- HD 500\n#500 NP.x -- -- 0\n#EOS 1")
    assert read(path, cut_words="#.*", cut_labels=re.compile(r"\..*"))[0] == [Tree.parse("(TOP (NP (N dogs)))")]
    given = Tree.parse("(S (N dogs#dog) (V bark#bark))")
    assert evalb([given], ["(S (N dogs) (V bark))"], cut_words="#.*").f1 == 100
    assert given.leaves() == ["dogs#dog", "bark#bark"]
    with pytest.raises(DopError, match="cut_words must be a regular expression"):
        read(path, cut_words="(")


@pytest.mark.parametrize("space", "\xa0\u202f\u2009\u3000")
def test_an_unusual_space_within_a_word_is_part_of_it(write, space):
    expected = [Tree.parse("(S (CD 1_000) (N km))")]
    assert read(write(f"(S (CD 1{space}000) (N km))"))[0] == expected
    assert read(write(f"(S{space}(CD{space}1_000){space}(N km{space}))")) == (expected, [])
    trees, (message,) = read(write(f"(S (N a) (PU {space}))"))
    assert (trees[0].leaves(), f"U+{ord(space):04X}" in message) == (["a", "_"], True)


def test_the_user_says_whether_spaces_split_words(run, write):
    spaced = write("(S (NP (N con mèo) (P này)) (VP (V ngủ) (N mái nhà)))")
    assert first_sentence(run("convert", spaced).out) == "con_mèo này ngủ mái_nhà"
    assert first_sentence(run("convert", spaced, "--no-join-words").out) == "con mèo này ngủ mái nhà"
    rare = write("(S (NP (NNP New York City)) (VP (VBZ sleeps)))")
    assert first_sentence(run("convert", rare, *advised(run("convert", rare).err)).out) == "New_York_City sleeps"
    toy = "(S (NP the dog) (VP (V saw) (NP the cat)))"
    assert read(write(toy)) == ([Tree.parse(toy)], [])


@pytest.mark.parametrize(
    "text",
    [
        "( ( The otter ) ( caught ( a trout ) ) )",
        "((The otter) (caught (a trout)))",
        "(The (otter (caught (a trout))))",
        "((((The otter) caught) a) trout)",
        "((((DT NN) VBD) DT) NN)",
        "( ( The otter )\n  ( caught ( a trout ) ) )",
    ],
)
def test_unlabelled_brackets_keep_their_words(write, text):
    (tree,), _ = read(write(text))
    assert tree.leaves() == re.findall(r"\w+", text)
    assert sum(node.label == "X" for node in tree.subtrees()) == text.count("(")


@pytest.mark.parametrize(
    "text", ["( (np (n dogs)) (vp (v bark)) )", "(sentence (subject (noun dogs)) (predicate (verb bark)))"]
)
def test_labels_in_small_letters_are_labels(write, text):
    assert read(write(text)) == ([Tree.parse(text)], [])


def test_unlabelled_brackets_are_scored_without_labels(run, write):
    gold = write(GOLD, "gold")
    predicted = write("( ( The otter ) ( ( caught a ) trout ) )")
    assert "give --unlabelled" in run("eval", gold, predicted).err
    assert json.loads(run("eval", gold, predicted, "--unlabelled", "--json").out)["f1"] == 75


def test_eval_says_that_it_drops_the_numbers_of_induced_labels(run, write):
    gold = write("(NT-1 (NT-2 (T a) (T b)) (NT-3 (T c) (T d)))", "gold")
    predicted = write("(NT-1 (NT-2 (T a) (T b)) (NT-4 (T c) (T d)))")
    option = advised(run("eval", gold, predicted).err)
    assert json.loads(run("eval", gold, predicted, "--json", *option).out)["matched_brackets"] == 2


def test_kinds_of_traces_are_traces_everywhere(write):
    text = "(S (NP-<ANIM> (N we)) (VP (V-<V1> left) (NP (-NONE-A-PASS- *))) (NP|<JJ-X> (N a)))"
    cleaned = "(S (NP (N we)) (VP (V left)) (NP|<JJ-X> (N a)))"
    assert read(write(text)) == ([Tree.parse(cleaned)], [])
    assert evalb([text], [cleaned]).f1 == 100
    assert train([nltk.Tree.fromstring(text)]).labels == train([cleaned]).labels


def test_cgel_is_refused_by_name(write):
    with pytest.raises(DopError, match="line 2: this is CGELBank"):
        read(write('(NP\n    :Head (N :note "x" :t "otters"))'))


def test_xml_is_told_by_what_follows_a_long_header(write):
    sentence = '<alpino_ds><node cat="top"><node word="ja" pos="tsw" begin="0"/></node></alpino_ds>'
    text = '<?xml version="1.0"?>\n<corpus>\n' + "<note>a long header</note>\n" * 3000 + sentence + "</corpus>"
    assert read(write(text))[0] == [Tree.parse("(TOP (tsw ja))")]


def test_a_tiger_file_names_the_subcorpus_to_give(write, tmp_path):
    graph = '<s><graph><terminals><t id="1" word="ja" pos="ITJ"/></terminals></graph></s>'
    corpus = '<?xml version="1.0"?>\n<corpus><body>{}\n<subcorpus external="file:part.xml"/></body></corpus>'
    part = write(f"<subcorpus>{graph}</subcorpus>", "part.xml")
    with pytest.raises(DopError, match=f"line 3: .*{part}.*give that file"):
        read(write(corpus.format(""), "main.xml"))
    assert str(part) in read(write(corpus.format(graph), "main.xml"))[1][0]
    assert read(tmp_path) == ([Tree.parse("(TOP (ITJ ja))")] * 2, [])
