"""What has been released keeps working: model files open, and public arguments and flags stay.

`released/interface.json` may only grow. To record additions, run this file: `python tests/project/test_released.py`.
"""

import inspect
import json
import pickle
import zlib
from pathlib import Path

import click
import pytest

import dopgpu
from dopgpu.cli import commands
from dopgpu.decoding.options import Options

RELEASED = Path(__file__).parents[1] / "released"


def test_format_1_opens_whole():
    """The file is `train(demo_treebank())` as first released; the sentences use its model of unknown words too."""
    model = dopgpu.load(RELEASED / "format-1.safetensors")
    known = json.loads((RELEASED / "format-1.json").read_text("utf-8"))
    assert known["info"].items() <= model.info().items()
    assert model.posterior(list(known["log_z"]), prune=0).log_partition.tolist() == pytest.approx(
        list(known["log_z"].values()), abs=1e-9
    )


def test_pickles_of_the_first_release_load():
    found = pickle.loads(bytes.fromhex((RELEASED / "pickles.hex").read_text()))
    tree = dopgpu.Tree.parse("(S (A x) (B y))")
    assert (found["tree"], found["parse"].tree, found["estimate"].tree) == (tree, tree, tree)
    assert (found["sentence"].words, found["constraints"].required) == (("x", "y"), ((0, 1),))
    assert (found["span"].label, found["count"].count, found["scores"].f1) == ("S", 1, 100)


def test_pickles_of_models_posteriors_and_many_samples_load():
    """Each object is stored with what the release itself gave for it. Many samples hold a posterior's insides."""
    found = pickle.loads(zlib.decompress(bytes.fromhex((RELEASED / "pickles-of-posteriors.hex").read_text())))
    for model, trees, scores in found["models"]:
        assert model.score(trees) == pytest.approx(scores)
    for posterior, trees, log_probs, keys in found["posteriors"]:
        assert posterior.log_prob(trees).tolist() == pytest.approx(log_probs)
        assert posterior.sample(20).keys.tolist() == keys
    for samples, counts in found["samples"]:
        assert samples.counts() == counts
    assert [len(found[kind]) for kind in ("models", "posteriors", "samples")] == [2, 4, 3]


def test_the_first_manual_s_imports_work(tmp_path):
    from dopgpu.trees.treebank import iter_treebank, read_treebank

    (tmp_path / "a.mrg").write_text("(S (A x))")
    assert read_treebank is dopgpu.read_treebank
    assert list(map(str, iter_treebank(tmp_path / "a.mrg"))) == ["(S (A x))"]


def parameters(function):
    return [
        f"{name}=" if p.kind >= p.KEYWORD_ONLY else name for name, p in inspect.signature(function).parameters.items()
    ]


def interface():
    found = {"parse options": parameters(Options)}
    for name in dopgpu.__all__:
        value = getattr(dopgpu, name)
        if not inspect.isclass(value):
            found[name] = parameters(value)
            continue
        own = (name for base in value.__mro__ if base.__module__.startswith("dopgpu") for name in vars(base))
        members = {*own, *getattr(value, "__dataclass_fields__", ())}
        for member in sorted(member for member in members if not member.startswith("_")):
            method = getattr(value, member, None)
            found[f"{name}.{member}"] = parameters(method) if inspect.isfunction(method) else []
    for name, command in commands.commands.items():
        options = [option for option in command.params if isinstance(option, click.Option)]
        found[f"dopgpu {name}"] = [f"{flag}=" for option in options for flag in option.opts + option.secondary_opts]
    return found


def test_the_released_interface_is_still_there():
    """A name that ends in `=` may stand anywhere; the others keep their places."""
    now = interface()
    for name, released in json.loads((RELEASED / "interface.json").read_text()).items():
        placed = [parameter for parameter in released if not parameter.endswith("=")]
        assert now[name][: len(placed)] == placed, name
        assert {parameter.rstrip("=") for parameter in released} <= {
            parameter.rstrip("=") for parameter in now[name]
        }, name


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(names)}" for name, names in interface().items())
    (RELEASED / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
