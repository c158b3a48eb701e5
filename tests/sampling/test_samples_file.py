"""Files of samples: all that can be asked comes back, without a model, and a bad file is refused."""

import importlib
import json
import os
import pickle
import random
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from api.test_contract import KINDS

import dopgpu
from dopgpu import DopError
from dopgpu.cli import main
from dopgpu.formats.samples import layout
from dopgpu.formats.samples.writing import SamplesWriter
from dopgpu.sampling.samplers import SAMPLERS

RELEASED = Path(__file__).parents[1] / "released"
SENTENCES = ["she saw the man with a telescope .", ".", "he saw a (zèbre\\ ) .", "she saw the ship with a beard ."]


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(dopgpu.demo_treebank())


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(samples, derivations=True):
    """All that can be asked, as plain values."""
    tensors = [samples.parsed, samples.tree_index, samples.brackets(), samples.log_probs(), samples.span_counts()]
    tensors += [samples.effective_sample_size, samples.r_hat, samples.log_weights]
    return {
        "facts": (samples.method, samples.approximate, samples.labels, [each.words for each in samples.sentences]),
        "tensors": [
            None if each is None else each.double().nan_to_num(-1).round(decimals=9).tolist() for each in tensors
        ],
        "estimates": samples.estimates(),
        "nodes": [[tree.pretty() for tree in trees] for trees in samples.trees()],
        "derivations": derivations and samples.derivations(),
    }


@pytest.mark.parametrize("method", SAMPLERS)
def test_all_comes_back(model, method):
    samples = model.posterior(SENTENCES).sample(40, method=method, **({"burn_in": 2} if method == "slice" else {}))
    assert not samples.parsed.all()
    samples.save("s")
    loaded = dopgpu.load_samples("s")
    assert torch.equal(loaded.keys, samples.keys)
    assert contents(loaded) == contents(samples) == contents(pickle.loads(pickle.dumps(loaded)))
    loaded.save("again")
    assert Path("again").read_bytes() == Path("s").read_bytes()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_distribution(kind):
    samples = KINDS[kind]().distribution.sample(30)
    samples.save("s")
    assert contents(dopgpu.load_samples("s"), False) == contents(samples, False)


def test_trees_with_gaps_and_pooled_binarizations():
    text = "(S (VP (V 0=wake) (PRT 2=up)) (NP 1=him))"
    with_gaps = dopgpu.train([dopgpu.Tree.parse(text, discontinuous=True)], discontinuous=True)
    Path("g.rules").write_text("1 S A X|<>\n3 S X|<> A\n1 X|<> A A\n4 S B A\n1 B A A\n")
    Path("g.lex").write_text("0=a\tA 1\n")
    for model, sentence in ((with_gaps, "wake him up"), (dopgpu.load("g.rules", start="S"), "0=a 0=a 0=a")):
        samples = model.posterior([sentence]).sample(30)
        samples.save("s")
        loaded = dopgpu.load_samples("s")
        assert contents(loaded) == contents(samples)
        assert loaded.trees()[0][0].leaves() == sentence.split()


@pytest.mark.parametrize("part", [slice(2, None), slice(1, 2), slice(-1, 9), range(3, 4), slice(4, 4)])
def test_some_sentences(model, part):
    samples = model.posterior(SENTENCES).sample(20)
    samples.save("s")
    loaded = dopgpu.load_samples("s", sentences=part)
    own = slice(part.start, part.stop)
    assert (loaded.counts(), loaded.derivations()) == (samples.counts()[own], samples.derivations()[own])
    assert torch.equal(loaded.log_probs(), samples.log_probs()[own])


def test_without_derivations(model):
    model.posterior(SENTENCES).sample(5).save("s", derivations=False)
    with pytest.raises(DopError, match="saved without derivations"):
        dopgpu.load_samples("s").derivations()
    with pytest.raises(DopError, match="without derivations"):
        dopgpu.load_samples("s").save("t", derivations=True)
    assert os.listdir() == ["s"]


def test_from_and_to_a_device(model):
    pytest.importorskip("triton")
    expected = model.posterior(SENTENCES).sample(10)
    with importlib.import_module("mock_gpu").mock_gpu():
        model.to("cuda").posterior(SENTENCES).sample(10).save("s")
        loaded = dopgpu.load_samples("s", device="cuda")
        assert {each.device.type for each in (loaded.keys, loaded.log_probs(), loaded.span_counts())} == {"cuda"}
        assert loaded.counts() == expected.counts()


def test_the_file_of_the_first_version_opens():
    """It is `sample(6, method="naive")` of `SENTENCES` under the demo's model. The JSON has what those gave."""
    loaded = dopgpu.load_samples(RELEASED / "samples" / "format-1.safetensors")
    known = json.loads((RELEASED / "samples" / "format-1.json").read_text("utf-8"))
    assert [list(map(str, trees)) for trees in loaded.trees()] == known["trees"]
    assert [[[*map(str, one.fragments), one.log_prob] for one in row] for row in loaded.derivations()] == known["steps"]
    assert loaded.log_probs()[loaded.parsed].tolist() == known["log_probs"]
    assert loaded.log_weights[loaded.parsed].tolist() == known["log_weights"]
    assert (loaded.method, loaded.brackets().tolist()) == ("naive", known["brackets"])


def test_no_damage_goes_unnoticed(model):
    samples = model.posterior(SENTENCES).sample(5)
    samples.save("s")
    whole = Path("s").read_bytes()
    expected = contents(samples)
    generator = random.Random(0)
    for trial in range(200):
        data = bytearray(whole)
        place = generator.randrange(len(data))
        data[place] ^= 1 << generator.randrange(8)
        Path("s").write_bytes(data if trial % 8 else data[:place])
        try:
            loaded = dopgpu.load_samples("s")
        except DopError as error:
            assert str(error).startswith("s: ")
        else:  # such as one kind of space for another
            assert contents(loaded) == expected


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("samples.tree", (0, 0), 99, "a sample names no tree"),
        ("brackets.node", (0, 1), 99, "a bracket lies outside"),
        ("brackets.node", (0, 2), -1, "has no label"),
        ("trees.size", 0, 1, "do not add up"),
        ("uses.fragment", 0, 9999, "names no fragment"),
        ("notation.text", 4, ord(")"), "a line that is no tree"),
        ("words.text", 0, 255, "not UTF-8"),
    ],
)
def test_wrong_numbers_under_a_right_checksum(model, name, place, value, cause):
    """As another program would write the file, with the library."""
    model.posterior(SENTENCES[:1]).sample(5).save("s")
    tensors = safetensors.numpy.load_file("s")
    tensors[name][place] = value
    columns = sorted(each for each in tensors if "." in each and not each.endswith(".offsets"))
    tensors["checksum"][1] = zlib.crc32(b"".join(tensors[each].tobytes() for each in columns))
    safetensors.numpy.save_file(tensors, "s", {"dopgpu_samples_version": "1"})
    with pytest.raises(DopError, match=f"in sentence 1, .*{cause}"):
        dopgpu.load_samples("s")


def test_other_files(model):
    model.save("m.dop")
    Path("text").write_text("she slept .\n")
    safetensors.numpy.save_file({"a": np.zeros(1)}, "later", {"dopgpu_samples_version": "2"})
    causes = {"m.dop": "holds no samples", "text": "no file of samples", "later": "upgrade", "none": "cannot read"}
    for name, cause in causes.items():
        with pytest.raises(DopError, match=f"{name}: .*{cause}"):
            dopgpu.load_samples(name)
    samples = model.posterior(SENTENCES).sample(2)
    samples.save("s")
    with pytest.raises(DopError, match="load_samples"):
        dopgpu.load("s")
    with pytest.raises(DopError, match="a slice or a range"):
        dopgpu.load_samples("s", sentences=slice(0, 4, 2))
    with pytest.raises(DopError, match="cannot write"):
        samples.save("no/folder")


def test_the_writer_holds_no_sentence():
    header = layout.Header(100_000, ("S",), "exact", False, False, 0, False, 0)
    tracemalloc.start()
    with SamplesWriter("s", header) as writer:
        for _ in range(50):
            writer.add({"words.text": layout.as_text(["a"])})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < os.path.getsize("s") / 5


def test_the_command(model, capsys):
    model.save("m.dop")
    Path("in.txt").write_text("\n".join(["", *SENTENCES, "a " * 600, ""]), "utf-8")
    command = ["sample", "m.dop", "in.txt", "--samples", "20", "--method", "hoogweg", "--derivations"]
    for _ in range(2):  # it may replace its own file
        main([*command, "-o", "s.safetensors"])
    loaded = dopgpu.load_samples("s.safetensors")
    expected = model.posterior(SENTENCES).sample(20, method="hoogweg")
    assert loaded.trees() == [[], *expected.trees(), []]
    assert [[one.fragments for one in row] for row in loaded.derivations()[1:-1]] == [
        [one.fragments for one in row] for row in expected.derivations()
    ]
    torch.testing.assert_close(loaded.span_counts()[1:-1], expected.span_counts())
    assert list(map(len, loaded.sentences)) == [0, 8, 1, 6, 8, 600]

    whole = Path("s.safetensors").read_bytes()
    Path("bad.txt").write_text("he/PRP slept/VBD\nuntagged\n")
    model.save("other.dop")
    failures = {
        "holds a model, not samples": [*command, "--safetensors", "-o", "other.dop"],
        "holds samples, not a model": ["train", "in.txt", "-o", "s.safetensors"],
        "whole or not at all": [*command, "-o", "s.safetensors", "--resume"],
        "needs -o": [*command, "--safetensors"],
        "bad.txt, line 2": ["sample", "m.dop", "bad.txt", "--input-format", "tagged", "-o", "s.safetensors"],
    }
    for cause, arguments in failures.items():
        with pytest.raises(SystemExit):
            main(arguments)
        assert cause in capsys.readouterr().err
    assert Path("s.safetensors").read_bytes() == whole
    assert sorted(os.listdir()) == ["bad.txt", "in.txt", "m.dop", "other.dop", "s.safetensors"]
