"""The ways to divide a treebank into training and test trees: at random, by a given test set, or in blocks."""

import random
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

from dopgpu.arguments import check_whole
from dopgpu.errors import DopError
from dopgpu.trees.tree import Tree

Blocks = str | Iterable[range | str]  # as in "300-699,1500-1899", which is [range(300, 700), range(1500, 1900)]

_DEFAULT_SHARE = 0.1
_DEFAULT_SPLITS = 10


class Split(NamedTuple):
    seed: int
    train: Sequence[Tree]
    test: Sequence[Tree]


def _block(value: object, size: int) -> range:
    block = value
    if isinstance(value, str) and (match := re.fullmatch(r"\s*([0-9]{1,18})-([0-9]{1,18})\s*", value)):
        block = range(int(match[1]), int(match[2]) + 1)
    if not isinstance(block, range) or block.step != 1 or not 0 <= block.start < block.stop:
        raise DopError(f"a block is its first and last tree, counted from 0, as in 300-699, or a range; not {value!r}")
    if block.stop > size:
        raise DopError(f"the block {_spelled(block)} ends beyond the last tree, which is {size - 1}")
    if len(block) == size:
        raise DopError(f"the block {_spelled(block)} leaves no tree to train on")
    return block


def _spelled(block: range) -> str:
    return f"{block.start}-{block.stop - 1}"


def _contiguous(size: int, folds: int | None, blocks: Blocks | None) -> list[range]:
    if folds is not None:
        check_whole("folds", folds, 2, max(size, 2))
        blocks = [range(*ends) for ends in pairwise(size * fold // folds for fold in range(folds + 1))]
    listed = [blocks] if isinstance(blocks, range) else blocks
    if isinstance(blocks, str):
        listed = blocks.split(",")
    if not isinstance(listed, Iterable) or not (found := [_block(block, size) for block in listed]):
        raise DopError(f"blocks must be a list of at least one block, not {blocks!r}")
    return found


def _at_random(size: int, share: float, seed: int) -> set[int]:
    count = max(1, round(share * size))
    if count >= size:
        raise DopError(f"a test share of {share} leaves none of the {size} trees to train on")
    return set(random.Random(seed).sample(range(size), count))


def splits_of(
    trees: list[Tree],
    *,
    dev: list[Tree] | None = None,
    splits: int | None = None,
    test_share: float | None = None,
    folds: int | None = None,
    blocks: Blocks | None = None,
    max_length: int | None,
    seed: int,
) -> tuple[list[Split], dict[str, Any]]:
    """The splits, each with a seed of its own, and what the table records of them."""
    options = {"folds": folds, "blocks": blocks, "dev": dev, "splits": splits, "test_share": test_share}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1 and given[0] in ("folds", "blocks"):
        raise DopError(f"{given[0]} and {given[1]} do not go together: each says how the treebank is split")
    if dev is not None and test_share is not None:
        raise DopError("a test share is for random splits, and dev is a given one")
    share = _DEFAULT_SHARE if test_share is None else test_share
    if not (isinstance(share, Real) and 0 < share < 1):
        raise DopError(f"the test share must be between 0 and 1, not {share!r}")
    default_count = _DEFAULT_SPLITS if dev is None else 1
    count = default_count if splits is None else splits
    check_whole("splits", count, 1)

    def without(held: range | set[int]) -> tuple[list[Tree], list[Tree]]:
        rest = [tree for index, tree in enumerate(trees) if index not in held]
        return rest, [trees[index] for index in sorted(held)]

    record: dict[str, Any] = {"test_share": None}
    if folds is not None or blocks is not None:
        ranges = _contiguous(len(trees), folds, blocks)
        parts = list(map(without, ranges))
        record["blocks"] = ",".join(map(_spelled, ranges))
    elif dev is None:
        parts = [without(_at_random(len(trees), share, seed + number)) for number in range(count)]
        record["test_share"] = float(share)
    else:
        parts = [(trees, dev)] * count

    found = []
    for split_seed, (train, held_out) in enumerate(parts, seed):
        test = [tree for tree in held_out if max_length is None or len(tree.leaves()) <= max_length]
        if not test:
            raise DopError(f"no test tree of the split with the seed {split_seed} has at most {max_length} words")
        found.append(Split(split_seed, train, test))
    return found, record
