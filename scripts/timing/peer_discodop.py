"""Serve timed disco-dop parses to ``benchmark.py``. Run it with an interpreter that has disco-dop installed.

It trains or loads a grammar, warms up and prints ``ready``. Each line of standard input is then a JSON list of
sentence indexes, answered by one JSON line with a list each of ``cpu_seconds`` and ``trees``.
Staying alive between requests lets the benchmark alternate between parsers, so that a drift in the machine's
speed hits both alike.
"""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple, TextIO

START_SYMBOL = "TOP"
WARM_UP_SENTENCES = 3
UNLIMITED = 10**9

# k is the posterior below which a coarse item is pruned.
DOP_STAGES = {
    "double-dop": {"dop": "doubledop", "estimator": "rfe", "k": 1e-3},
    "double-dop-words": {"dop": "doubledop", "estimator": "rfe", "k": 1e-4},
    "reduction": {"dop": "reduction", "estimator": "bon", "k": 1e-4},
}
# The stages of disco-dop's sample.prm, which is for Alpino. A whole number k keeps the items of so many derivations.
# That file keeps 50 of the PCFG's. Of 50, 1,000 and 10,000, the second was the most accurate on held-out trees.
DISCONTINUOUS = "discontinuous-double-dop"
DISCONTINUOUS_STAGES = [
    {"name": "pcfg", "mode": "pcfg", "split": True, "markorigin": True, "m": 1},
    {"name": "plcfrs", "mode": "plcfrs", "prune": "pcfg", "k": 1000, "m": 1},
    {"name": "dop", "mode": "plcfrs", "prune": "plcfrs", "k": 1e-5, "dop": "doubledop", "m": 1000, "estimator": "rfe"},
]
UNKNOWN_WORD_MODEL = {"method": "unknownword", "model": "4", "unknownthreshold": 1, "openclassthreshold": 50}


class Sentence(NamedTuple):
    words: list[str]
    tags: list[str] | None


def settings(system: str, head_rules: Path | None) -> dict[str, Any]:
    """The system's parameters under disco-dop's names. For context-free trees, both stages use CKY, its fast path."""
    shared = {
        "traincorpus": {"maxwords": UNLIMITED, "numsents": UNLIMITED},
        "testcorpus": {},
        "postagging": UNKNOWN_WORD_MODEL if system == "double-dop-words" else None,
        "verbosity": 0,
        "numproc": 1,
    }
    binarization = {"method": "default", "factor": "right", "h": 1, "v": 1}
    if system == DISCONTINUOUS:
        binarization |= {"headrules": head_rules and str(head_rules.resolve()), "markhead": bool(head_rules)}
        own = {"stages": DISCONTINUOUS_STAGES, "corpusfmt": "discbracket", "punct": "move"}
        return shared | own | {"binarization": binarization}
    stages = [
        # The coarse stage only prunes, so it is not charged for a k-best list.
        {"name": "pcfg", "mode": "pcfg", "m": 1},
        {"name": "dop", "mode": "pcfg", "prune": "pcfg", "objective": "mpp", "m": 1000, **DOP_STAGES[system]},
    ]
    return shared | {"stages": stages, "corpusfmt": "bracket", "binarization": binarization}


def train(treebank: Path, chosen: dict[str, Any], directory: Path) -> None:
    """Write the system's parameter file and grammars into ``directory``."""
    from discodop import parser, runexp

    parameter_file = directory / "params.prm"
    parameter_file.write_text("".join(f"{name}={value!r},\n" for name, value in chosen.items()))
    parameters = parser.readparam(str(parameter_file))
    parameters.traincorpus.path = str(treebank)
    trees, sentences, tagged_sentences = runexp.loadtraincorpus(
        parameters.corpusfmt,
        parameters.traincorpus,
        parameters.binarization,
        punct=parameters.punct,
        functions=None,
        morphology=None,
        removeempty=False,
        ensureroot=None,
        transformations=None,
        relationalrealizational=None,
        resultdir=str(directory),
    )
    lexical_model = None
    if parameters.postagging:
        sentences, lexical_model = runexp.getposmodel(parameters.postagging, tagged_sentences)
        closed_class_words = lexical_model[3]
        (directory / "closedclasswords.txt").write_text("".join(f"{word}\n" for word in closed_class_words))
    runexp.getgrammars(
        runexp.dobinarization(trees, sentences, parameters.binarization, None),
        sentences,
        parameters.stages,
        testmaxwords=parameters.testcorpus.maxwords,
        resultdir=str(directory),
        numproc=1,
        lexmodel=lexical_model,
        top=START_SYMBOL,
    )


def cached_grammar(treebank: Path, system: str, head_rules: Path | None, cache: Path) -> Path:
    """The directory of the grammar for this treebank and system, trained first if the cache lacks it."""
    chosen = settings(system, head_rules)
    digest = hashlib.sha256(treebank.read_bytes() + repr(chosen).encode()).hexdigest()
    directory = cache / f"{system}-{digest[:16]}"
    if not directory.exists():
        cache.mkdir(parents=True, exist_ok=True)
        # Renamed only when complete, so that an interrupted run leaves no half-written grammar to be loaded.
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            unfinished = Path(scratch, "grammar")
            unfinished.mkdir()
            train(treebank, chosen, unfinished)
            unfinished.rename(directory)
    return directory


def load_parser(directory: Path) -> Any:
    from discodop import parser

    parameters = parser.readparam(str(directory / "params.prm"))
    parser.readgrammars(str(directory), parameters.stages, parameters.postagging, top=START_SYMBOL)
    return parser.Parser(parameters)


def read_sentences(treebank: Path, notation: str, gold_tags: bool) -> list[Sentence]:
    from discodop.treebank import READERS

    return [
        Sentence(item.sent, [tag for _, tag in sorted(item.tree.pos())] if gold_tags else None)
        for _, item in READERS[notation](str(treebank)).itertrees()
    ]


def timed_parses(parser: Any, sentences: list[Sentence]) -> dict[str, list[Any]]:
    """Parse each sentence through all stages. Writing the tree as text is left out of its time."""
    from discodop.tree import writebrackettree, writediscbrackettree

    write = writediscbrackettree if parser.prm.corpusfmt == "discbracket" else writebrackettree
    reply: dict[str, list[Any]] = {"cpu_seconds": [], "trees": []}
    for words, tags in sentences:
        start = time.process_time()
        *_, last_stage = parser.parse(words, tags=tags)
        reply["cpu_seconds"].append(time.process_time() - start)
        # disco-dop roots a partial parse in ROOT, whatever the grammar's start symbol.
        last_stage.parsetree.label = START_SYMBOL
        reply["trees"].append(write(last_stage.parsetree, words).strip())
    return reply


def serve(arguments: argparse.Namespace, replies: TextIO) -> None:
    parser = load_parser(cached_grammar(arguments.train, arguments.system, arguments.head_rules, arguments.cache))
    if arguments.derivations:
        parser.stages[-1].m = arguments.derivations
    if arguments.prune:
        parser.stages[-1].k = arguments.prune
    if arguments.coarse_derivations:
        parser.stages[1].k = arguments.coarse_derivations
    sentences = read_sentences(arguments.test, parser.prm.corpusfmt, gold_tags=parser.postagging is None)
    timed_parses(parser, sorted(sentences, key=lambda sentence: len(sentence.words))[:WARM_UP_SENTENCES])
    print("ready", file=replies, flush=True)
    for request in sys.stdin:
        if request.strip():
            reply = timed_parses(parser, [sentences[index] for index in json.loads(request)])
            print(json.dumps(reply), file=replies, flush=True)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--train", type=Path, required=True, help="cleaned trees rooted in TOP, one a line")
    options.add_argument("--test", type=Path, required=True, help="gold trees in the same format")
    options.add_argument("--system", choices=[*DOP_STAGES, DISCONTINUOUS], required=True)
    options.add_argument("--cache", type=Path, required=True, help="directory for trained grammars")
    options.add_argument("--derivations", type=int, help="sum so many of the best derivations, instead of 1,000")
    options.add_argument("--prune", type=float, help="prune at this posterior, instead of the system's own")
    options.add_argument("--head-rules", type=Path, help="with the discontinuous system, binarize by these")
    options.add_argument("--coarse-derivations", type=int, help="with it, prune by so many of the PCFG's best")
    arguments = options.parse_args()
    # Set before disco-dop imports numpy, whose idle BLAS threads would count as CPU time.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    replies = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # disco-dop's own printing must not enter the protocol
        serve(arguments, replies)


if __name__ == "__main__":
    main()
