"""How often brackets of each probability are right, under the default model and the ensemble. Prints Markdown.

    python scripts/studies/calibration.py WSJ=wsj/train Alpino=alpino.xml --figure calibration.png

Trees 1500 to 1899 of each treebank are held out, and those of at most 40 words are parsed from their bare words.
"""

import sys
from pathlib import Path

import click
import matplotlib.pyplot as plt

import dopgpu

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from timing.markdown_table import table

HELD_OUT = slice(1500, 1900)
LONGEST = 40
SHOWN = (0.1, 0.5, 0.8, 0.9)  # the lower ends of the bins in the table


@click.command()
@click.argument("treebanks", metavar="NAME=PATH...", nargs=-1, required=True)
@click.option("--figure", type=click.Path(), help="Also draw all the bins.")
def main(treebanks: tuple[str, ...], figure: str | None) -> None:
    size = (3.4 * len(treebanks), 3.5)
    drawing, (axes,) = plt.subplots(1, len(treebanks), figsize=size, sharey=True, squeeze=False, layout="constrained")
    rows = []
    for treebank, ax in zip(treebanks, axes, strict=True):
        name, _, path = treebank.partition("=")
        trees = dopgpu.read_treebank(path)
        gold = [tree for tree in trees[HELD_OUT] if len(tree.leaves()) <= LONGEST]
        for kind, ensemble in (("default", False), ("ensemble", True)):
            model = dopgpu.train(trees[: HELD_OUT.start] + trees[HELD_OUT.stop :], ensemble=ensemble)
            bins = [each for each in dopgpu.calibration(model, gold) if each.low in SHOWN]
            cells = (f"{each.mean:.3f}: {each.right:.3f} ± {each.standard_error:.3f}" for each in bins)
            rows.append((name, kind, *cells))
            if figure:
                dopgpu.plot_calibration(model, gold, label=kind, ax=ax).set_title(name)
                ax.label_outer()
    table(("treebank", "model", *(f"p from {low:g} to {low + 0.1:.1f}" for low in SHOWN)), rows)
    if figure:
        drawing.savefig(figure, dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main()
