"""From words to vectors, against the encoder as its library runs it; and encoders that cannot be used."""

import json
import sys
from pathlib import Path

import pytest
import torch
from tiny_encoder import PIECES, save_tiny_encoder

import dopgpu
from dopgpu import DopError
from dopgpu.encoders.pretrained import Encoder, windows

transformers = pytest.importorskip("transformers")


@pytest.fixture
def folder(tmp_path):
    return save_tiny_encoder(tmp_path / "tiny")


def by_the_library(folder, pieces):
    """The mean of the embeddings and of two of the three layers, without the marks at the ends."""
    ids = torch.tensor([[PIECES.index(piece) for piece in ["<", *pieces, ">"]]])
    layers = transformers.BertModel.from_pretrained(folder)(ids, output_hidden_states=True).hidden_states
    return (sum(layers[:3]) / 3)[0, 1:-1]


def test_a_word_has_the_mean_of_its_first_and_last_piece_whatever_the_padding(folder):
    vectors, _ = Encoder(folder)([("a", "telescope", "\0", "\udcff", "."), ("a",) * 9])
    pieces = by_the_library(folder, ["a", "tele", "##scope", "[UNK]", "[UNK]", "."])
    expected = torch.stack([pieces[0], pieces[1:3].mean(0), *pieces[3:]])
    assert torch.allclose(vectors, expected, atol=1e-5)


def test_a_long_sentence_is_read_in_overlapping_windows(folder):
    words = (PIECES[6:] * 2)[:24]
    first, middle, last = (by_the_library(folder, words[start : start + 12]) for start in (0, 6, 12))
    (vectors,) = Encoder(folder)([words])
    assert torch.allclose(vectors, torch.cat([first[:9], middle[3:9], last[3:]]), atol=1e-5)


def test_windows_give_each_piece_once_and_with_context():
    for size in range(1, 14):
        for length in range(1, 50):
            cut = windows(length, size)
            assert [piece for window in cut for piece in range(window.first, window.last)] == list(range(length))
            for start, end, first, last in cut:
                assert 0 <= start <= first <= last <= end <= min(length, start + size)
                assert (start == 0 or first - start >= size // 4) and (end == length or end - last >= size // 4)


def train(encoder):
    return dopgpu.train(["(S (A x) (B y))"], encoder=encoder)


def test_pickled_weights_are_not_read(folder):
    torch.save(transformers.BertModel.from_pretrained(folder).state_dict(), Path(folder, "pytorch_model.bin"))
    Path(folder, "model.safetensors").unlink()
    with pytest.raises(DopError, match=r"cannot load the encoder .*tiny: .*safetensors"):
        train(folder)


def test_code_that_comes_with_an_encoder_is_not_run(folder, tmp_path):
    Path(folder, "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    Path(folder, "config.json").write_text(json.dumps(config))
    with pytest.raises(DopError, match="cannot load the encoder"):
        train(folder)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"num_hidden_layers": 9}, "lacks the weight"), ({"is_encoder_decoder": True}, "has a decoder")],
)
def test_an_unfit_encoder_is_refused(folder, change, cause):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(DopError, match=cause):
        train(folder)


def test_bad_arguments_and_a_missing_library(tmp_path, monkeypatch):
    with pytest.raises(DopError, match="fine_tune needs an encoder"):
        dopgpu.train(["(S x)"], fine_tune=True)
    with pytest.raises(DopError, match="encoder must be a name"):
        train(True)
    with pytest.raises(DopError, match="no such folder"):
        train(tmp_path / "none")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(DopError, match="pip install transformers"):
        train(tmp_path)
