"""The span scorer over a pretrained encoder. A tiny random one, saved in a folder, stands in for it."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import torch

import dopgpu

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "scripts" / "studies" / "encoder_parser.py"
TREES = [tree for tree in dopgpu.demo_treebank() if len(tree.leaves()) <= 8]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    transformers, tokenizers = pytest.importorskip("transformers"), pytest.importorskip("tokenizers")
    path = tmp_path_factory.mktemp("encoder")
    words = sorted({word for tree in TREES for word in tree.leaves()} - {"telescope"})
    pieces = {piece: number for number, piece in enumerate(["[PAD]", "[UNK]", "<", ">", "tele", "##scope", *words])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordPiece(pieces, unk_token="[UNK]"))
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing("< $A >", special_tokens=[("<", 2), (">", 3)])
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="[PAD]").save_pretrained(path)
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(pieces), **sizes)).save_pretrained(path)
    return str(path)


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(SCRIPT)


def test_a_word_has_the_vector_of_its_last_piece_whatever_the_padding(script, folder):
    encoder = script["Encoder"](folder, 1)
    vectors, _ = encoder([("a", "telescope", "."), ("a",) * 9])
    ids = encoder.tokenizer.convert_tokens_to_ids(["<", "a", "tele", "##scope", ".", ">"])
    expected = encoder.model(torch.tensor([ids])).last_hidden_state[0, [0, 1, 3, 4, 5]]
    assert torch.allclose(vectors.float(), expected, atol=1e-2)


def test_it_learns_the_trees_and_its_scores_guide_a_grammar(script, folder):
    torch.manual_seed(0)
    scorer = script["SpanScorer"](script["Encoder"](folder, 1), TREES, size=64).fit(TREES, epochs=100)
    sentences = [tuple(tree.leaves()) for tree in TREES]
    assert dopgpu.evalb(TREES, map(scorer.parse, sentences)).f1 > 90
    model = dopgpu.train(TREES, estimator="pcfg", markov=0)
    guided = model.parse(sentences, span_scores=scorer.span_scores(model.labels))
    assert dopgpu.evalb(TREES, guided).exact_match > dopgpu.evalb(TREES, model.parse(sentences)).exact_match


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
def test_the_command_prints_its_table(folder, tmp_path, monkeypatch, capsys):
    (tmp_path / "a.mrg").write_text("\n".join(map(str, TREES)))
    flags = ["--blocks", "0-2", "--encoder", folder, "--layers", "1", "--epochs", "3"]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(tmp_path / "a.mrg"), *flags])
    runpy.run_path(SCRIPT, run_name="__main__")
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[0] for row in rows] == ["| the encoder alone", "| the ensemble alone", "| both"]
    assert float(rows[1][1]) > 50


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
def test_the_notebook_runs_and_its_saved_outputs_are_of_the_bundled_trees(folder, monkeypatch):
    path = ROOT / "notebooks" / "pretrained" / "encoder.ipynb"
    setup, *cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert {output["output_type"] for cell in cells for output in cell["outputs"]} <= {"stream", "execute_result"}
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = {}
    exec("".join(setup["source"]), names)
    for cell in cells:
        exec("".join(cell["source"]), names)
        assert names["TREEBANK"] is None
        names |= {"ENCODER": folder, "LAYERS": 1, "EPOCHS": 3}
    assert names["scores"]["the ensemble alone"] > 50
