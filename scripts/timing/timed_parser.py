"""One way of parsing with dopgpu, in a process of its own, for benchmark.py. It runs under any release.

It loads its kernels by parsing with a tiny model, then loads the real one, and prints "ready". For each line that lists
indexes of test trees, it then prints a line with their parses and the CPU time from tokens to printed trees.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

import dopgpu

WARM_UP = 8  # short sentences for the tiny model
TINY = 40  # training trees, which are so few that it also backs off


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True)
    parser.add_argument("--test", required=True)
    parser.add_argument("--model", type=Path, required=True, help="where the model is kept, once trained")
    parser.add_argument("--ensemble", action="store_true")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--words", action="store_true", help="without gold tags")
    parser.add_argument("--alone", action="store_true", help="one call for each sentence")
    parser.add_argument("--exact-inside", action="store_true", help="only each sentence's probability, unpruned")
    parser.add_argument("--objective", default="mpp")
    parser.add_argument("--mpp", default="rescore")
    arguments = parser.parse_args()
    train = dopgpu.read_treebank(arguments.train)
    test = dopgpu.read_treebank(arguments.test)
    if not arguments.model.exists():
        dopgpu.train(train, ensemble=arguments.ensemble).save(arguments.model)

    def tokens(tree: dopgpu.Tree) -> list[Any]:
        return tree.leaves() if arguments.words else list(zip(tree.leaves(), tree.tags(), strict=True))

    def parse(sentences: list[Any]) -> list[str]:
        if arguments.exact_inside:
            model.posterior(sentences, prune=0).log_partition.tolist()
            return []
        return list(map(str, model.parse(sentences, objective=arguments.objective, mpp=arguments.mpp)))

    def timed(trees: list[dopgpu.Tree]) -> dict[str, Any]:
        sentences = list(map(tokens, trees))
        calls = [[sentence] for sentence in sentences] if arguments.alone else [sentences]
        start = time.process_time()
        lines = [line for call in calls for line in parse(call)]
        return {"cpu_seconds": [time.process_time() - start], "trees": lines}

    model = dopgpu.train(train[:TINY], ensemble=arguments.ensemble).to(backend=arguments.backend)
    timed([tree for tree in train[TINY:] if len(tree.leaves()) <= 20][:WARM_UP])
    del train
    model = dopgpu.load(arguments.model).to(backend=arguments.backend)
    print("ready", flush=True)
    for line in sys.stdin:
        print(json.dumps(timed([test[index] for index in json.loads(line)])), flush=True)


if __name__ == "__main__":
    main()
