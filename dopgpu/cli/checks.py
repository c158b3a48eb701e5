"""The commands that need no input: demo and selfcheck."""

import math
import textwrap
from pathlib import Path

import click

import dopgpu
from dopgpu.cli import late, options
from dopgpu.data import DEMO_TREEBANK, demo_treebank
from dopgpu.errors import DopError
from dopgpu.formats.sentences import read_sentences
from dopgpu.formats.textfile import atomic_write

_SENTENCES = ("she saw the man with a telescope .", "she saw the man with a beard .")
_SAMPLES = 10_000


@click.command()
@click.option("--write-treebank", metavar="FILE", help="Write the bundled treebank to FILE, and do nothing else.")
@options.force
def demo(write_treebank: str | None, force: bool) -> None:
    """Train on a small bundled treebank and show an ambiguity."""
    if write_treebank:
        path = Path(write_treebank).expanduser()
        is_file = path.is_file() and not write_treebank.startswith("/dev/")
        if not force and is_file and path.read_bytes() not in (b"", DEMO_TREEBANK.read_bytes()):
            raise DopError("this file exists; write to another one, or replace it with --force", write_treebank)
        with atomic_write(write_treebank) as file:
            file.write(DEMO_TREEBANK.read_bytes())
        return

    trees = demo_treebank()
    # For two short sentences torch is done long before numba has compiled its kernels, and draws the same samples.
    model = dopgpu.train(trees, estimator="bonnema").to(backend="torch")
    plain = dopgpu.train(trees, estimator="pcfg").to(backend="torch")
    print(f"Trained on {len(trees)} bundled, model-labelled trees.")
    for sentence in _SENTENCES:
        posterior = model.posterior([sentence], prune=0)
        baseline = plain.posterior([sentence], prune=0)
        print(f"\n{sentence}\n  {'DOP':>7} {'sampled':>7} {'PCFG':>7}")
        for found in posterior.sample(_SAMPLES).estimates(top=2)[0]:
            exact = math.exp(posterior.log_prob([found.tree]).item())
            pcfg = math.exp(baseline.log_prob([found.tree]).item())
            phrase = next(node for node in found.tree.subtrees() if node.label == "VP")
            print(f"  {exact:7.3f} {found.estimate:7.3f} {pcfg:7.3f}  {phrase}")
    note = (
        "Each figure is a parse's probability given the sentence: exact under DOP, its share of "
        f"{_SAMPLES:,} sampled derivations, and under the plain PCFG. The PCFG cannot tell the two sentences apart; "
        "DOP can, because its fragments hold words."
    )
    print(f"\n{textwrap.fill(note, 100)}\n\nNext: dopgpu train TREEBANK -o my.dop && dopgpu parse my.dop SENTENCES")


@click.command()
@options.device
@click.option(
    "--model", "path", metavar="MODEL", help="Use this model, instead of one trained on the bundled treebank."
)
@click.option(
    "--sentences",
    metavar="FILE",
    help="Parse the tokenized sentences in FILE, one on each line, instead of the bundled ones.",
)
def selfcheck(device: str, path: str | None, sentences: str | None) -> None:
    """Check that all ways of computing on a device agree. It also times them."""
    listed = None if sentences is None else [sentence for sentence in read_sentences(sentences) if sentence]
    result = late.selfcheck.selfcheck(device, None if path is None else dopgpu.load(path), listed)
    print(result.report)
    if not result.all_agree:
        raise DopError("the back ends disagree; use one that the table shows as right")
