"""Model files of formats 2 and 3 open whole, with the values that they had when they were released."""

import json
from pathlib import Path

import pytest
import safetensors

import dopgpu

RELEASED = Path(__file__).parents[1] / "released"


@pytest.mark.parametrize("name", ["format-2", "format-2-ensemble", "format-3-ensemble"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_it_opens_whole(name, saved_again, tmp_path):
    """The files are `train` of the demo treebank, and `train(ensemble=True)` of its first 16 trees."""
    model = dopgpu.load(RELEASED / f"{name}.safetensors")
    if saved_again:
        model.save(tmp_path / "again.dop")
        model = dopgpu.load(tmp_path / "again.dop")
    known = json.loads((RELEASED / f"{name}.json").read_text("utf-8"))
    assert known["info"].items() <= model.info().items()
    log_z = model.posterior(list(known["log_z"]), prune=0).log_partition.tolist()
    assert log_z == pytest.approx(list(known["log_z"].values()), abs=1e-9)
    assert list(model.sources("(NP (PRP she))")) == known["sources"] != []


@pytest.mark.parametrize(("ensemble", "version"), [(False, "2"), (True, "3")])
def test_only_an_ensemble_needs_format_3(ensemble, version, tmp_path):
    """A release that knows only format 2 would ignore how the members vote, so it has to refuse the file."""
    dopgpu.train(["(S (A a) (B b))"], ensemble=ensemble).save(tmp_path / "a.dop")
    with safetensors.safe_open(tmp_path / "a.dop", "np") as file:
        assert file.metadata() == {"dopgpu_format_version": version}
