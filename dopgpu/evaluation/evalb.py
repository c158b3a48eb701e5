"""Bracket scoring by the rules of EVALB (Sekine and Collins)."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

from dopgpu.arguments import public
from dopgpu.errors import DopError, warn
from dopgpu.evaluation.scores import BracketScore, Scores, SentenceScore, bracket_score, summarize
from dopgpu.formats.evalb_corpus import Analysis, Corpus, Trees, load_corpora
from dopgpu.formats.evalb_params import EvalParams, as_params, for_gaps
from dopgpu.formats.textfile import Source
from dopgpu.formats.treebanks.source import Options, Pattern
from dopgpu.formats.treebanks.suspicions import numbered_label
from dopgpu.trees.cleaning import TRACE_TAG, is_trace_tag
from dopgpu.trees.functions import FunctionLabels
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import Tree

_Bracket = tuple[str, int]  # a label, and a bit for each of its words among those that are scored

_LABEL_SUFFIX = re.compile("[-=].*")
_QUOTE_WORDS = ("'", '"', "/")


@public
def evalb(
    gold: Trees,
    predicted: Trees,
    params: EvalParams | Source | None = None,
    *,
    encoding: str | None = None,
    lemmas: bool | None = None,
    treebank_format: str | None = None,
    join_words: bool | None = None,
    cut_words: Pattern | None = None,
    cut_labels: Pattern | None = None,
    discontinuous: bool | None = None,
    function_tags: bool = False,
) -> Scores:
    """Score predicted trees against gold trees. Each side is a path, several paths or an iterable of trees.

    `params` is an EVALB parameter file or an EvalParams. As in EVALB, a sentence without a predicted tree is skipped
    and one whose words differ is an error; both are left out of the rates, with a warning. Data that is misaligned
    as a whole raises DopError. The keywords are those of `read_treebank`; `treebank_format` is for the gold files.

    With `discontinuous`, a bracket is a set of words, as in disco-dop, and the field `gaps` scores those with a gap.
    That is the default where trees have gaps, unless gold is a file and the predicted trees are in plain brackets.
    With `function_tags`, the field `functions` scores those.

    >>> dopgpu.evalb(trees, trees).f1
    100.0
    """
    settings = as_params(params, encoding)
    reading = Options(
        encoding=encoding,
        lemmas=lemmas,
        treebank_format=treebank_format,
        join_words=join_words,
        cut_words=cut_words,
        cut_labels=cut_labels,
        function_tags=function_tags,
    )
    truth, (output,), by_sets = load_corpora(gold, [predicted], reading, discontinuous)
    return score_corpus(truth, output, settings, discontinuous=by_sets, function_tags=function_tags)


def score_corpus(
    gold: Corpus, predicted: Corpus, params: EvalParams, *, discontinuous: bool = False, function_tags: bool = False
) -> Scores:
    params = for_gaps(params) if discontinuous else params
    functions = FunctionLabels.of(gold.trees()) if function_tags else None
    pairs = [
        (_Sentence(truth, params, functions), _Sentence(guess, params, functions))
        for truth, guess in pair_up(gold, predicted)
    ]
    _replace_placeholder_tags(pairs, predicted.name)
    if discontinuous:  # disco-dop tells punctuation by the gold tags alone
        for truth, guess in pairs:
            guess.kept = truth.kept if truth.words == guess.words else guess.kept
    labels = _LabelCounts(Counter(), Counter(), Counter())
    sentences = [_score_sentence(truth, guess, params, labels) for truth, guess in pairs]
    _account_for_unscored(pairs, sentences, params, predicted.name)
    if params.labeled:
        _compare_roots(pairs, params, predicted.name)
    if params.labeled and predicted.name is not None:
        _compare_labels(gold, labels, predicted.name)
    valid = [pair for pair, score in zip(pairs, sentences, strict=True) if score.status == "ok"]
    return Scores(
        **asdict(summarize(sentences)),
        cutoff_length=params.cutoff_length,
        within_cutoff=summarize([one for one in sentences if one.length <= params.cutoff_length]),
        by_label=labels.scores(),
        by_sentence=tuple(sentences),
        gaps=_gap_score(valid, params) if discontinuous else None,
        functions=_function_score(valid, params, gold.name) if function_tags else None,
    )


class _Sentence:
    """An analysis as tokens and phrases, and which tokens the parameters keep."""

    def __init__(self, analysis: Analysis, params: EvalParams, functions: FunctionLabels | None) -> None:
        self.path = analysis.path
        self.line = analysis.line
        self.words: list[str] = []
        self.tags: list[str] = []  # "" for a bare word
        self.phrases: list[tuple[str, Sequence[int]]] = []
        self.functions: list[tuple[str, Sequence[int], str]] = []  # each node's category, words and function tags
        self.wrappers = [tree.label for tree in analysis.trees if len(tree.children) == 1]
        for tree in analysis.trees:
            for node, positions in zip(tree.subtrees(), _node_positions(tree, len(self.words)), strict=True):
                if is_phrase(node):
                    self.phrases.append((_LABEL_SUFFIX.sub("", node.label), positions))
                if functions:
                    category, own = functions.split(node)
                    self.functions.append((category, positions, own))
            self.words += tree.leaves()
            tags = [tag or "" for tag in (functions.stripped(tree) if functions else tree).tags()]
            self.tags += [TRACE_TAG if is_trace_tag(tag) else tag for tag in tags]
        tokens = zip(self.tags, self.words, strict=True)
        self.kept = [tag not in params.delete_labels and word not in params.delete_words for tag, word in tokens]
        self.overt = [position for position, tag in enumerate(self.tags) if tag != TRACE_TAG]

    def text(self) -> tuple[str, ...]:
        return tuple(self.words[position] for position in self.overt)

    def scored(self, tokens: list[str]) -> list[str]:
        return list(itertools.compress(tokens, self.kept))

    def brackets(self, params: EvalParams) -> list[_Bracket]:
        deleted = {
            label
            for label in {label for label, _ in self.phrases}
            if any(params.same_label(label, other) for other in params.delete_labels)
        }
        brackets = zip(self.phrases, self._bits(positions for _, positions in self.phrases), strict=True)
        return [(label, words) for (label, _), words in brackets if words and label not in deleted]

    def function_tags(self, params: EvalParams) -> dict[_Bracket, Counter[str]]:
        """For every node, tags included."""
        found: dict[_Bracket, Counter[str]] = defaultdict(Counter)
        bits = self._bits(positions for _, positions, _ in self.functions)
        for (category, _, own), words in zip(self.functions, bits, strict=True):
            if words:
                found[category if params.labeled else "", words].update(filter(None, own.split("-")))
        return found

    def _bits(self, nodes: Iterable[Sequence[int]]) -> list[int]:
        before = [1 << count for count in itertools.accumulate(self.kept, initial=0)]
        return [
            before[positions.stop] - before[positions.start]
            if isinstance(positions, range)
            else sum(before[position + 1] - before[position] for position in positions)
            for positions in nodes
        ]


def _node_positions(tree: Tree, offset: int) -> list[Sequence[int]]:
    if tree.has_positions:
        return [[offset + position for position in positions] for _, positions in tree.constituents()]
    return [range(offset + start, offset + end) for _, start, end in tree.spans()]


def _gap_score(pairs: list[tuple[_Sentence, _Sentence]], params: EvalParams) -> BracketScore:
    def with_gap(sentence: _Sentence) -> list[_Bracket]:
        return [(label, words) for label, words in sentence.brackets(params) if "01" in f"{words:b}"]

    sides = [(with_gap(gold), with_gap(guess)) for gold, guess in pairs]
    matched = sum(len(_match(gold, guess, params)[0]) for gold, guess in sides)
    return bracket_score(matched, sum(len(gold) for gold, _ in sides), sum(len(guess) for _, guess in sides))


def _function_score(pairs: list[tuple[_Sentence, _Sentence]], params: EvalParams, path: str | None) -> BracketScore:
    """Only the nodes that both trees have count, as in disco-dop."""
    matched = wanted = guessed = 0
    for gold, guess in pairs:
        truth = gold.function_tags(params)
        for node, own in guess.function_tags(params).items():
            if node in truth:
                matched += (own & truth[node]).total()
                wanted += truth[node].total()
                guessed += own.total()
    if not wanted:
        warn(DopError("no gold node that is scored has a function tag", path))
    return bracket_score(matched, wanted, guessed)


def _replace_placeholder_tags(pairs: list[tuple[_Sentence, _Sentence]], path: str | None) -> None:
    """A parser that does not tag gives all words one tag, such as XX. The gold tags then say what is punctuation."""
    tags = {tag for _, guess in pairs for tag in guess.tags}
    if len(tags) != 1 or any(not tags.isdisjoint(gold.tags) for gold, _ in pairs):
        return
    changed = False
    for gold, guess in pairs:
        kept = [gold.kept[position] for position in gold.overt]
        if len(kept) == len(guess.kept) and kept != guess.kept:
            guess.kept = kept
            changed = True
    if changed:
        tag = tags.pop()
        cause = f"every predicted tag is {tag!r}" if tag else "the predicted words have no tags"
        warn(DopError(f"{cause}, so punctuation is told by the gold tags", path))


def _compare_roots(pairs: list[tuple[_Sentence, _Sentence]], params: EvalParams, path: str | None) -> None:
    """Warn if one side wraps its trees in a bracket that is scored, and that the other side never has."""
    golds = [gold for gold, _ in pairs]
    guesses = [guess for _, guess in pairs]
    for name, own, other in (("gold", golds, guesses), ("predicted", guesses, golds)):
        wrappers = Counter(label for sentence in own for label in sentence.wrappers)
        for root, count in wrappers.most_common(1):
            label = _LABEL_SUFFIX.sub("", root)
            has_match = any(params.same_label(label, each) for each in _phrase_labels(other) | params.delete_labels)
            if 2 * count > len(pairs) and label in _phrase_labels(own) and not has_match:
                cause = f"the roots differ: only the {name} trees have {label}, which counts as a bracket"
                warn(DopError(f"{cause}; to leave it out, give --params with DELETE_LABEL {label}", path))


def _phrase_labels(sentences: list[_Sentence]) -> set[str]:
    return {label for sentence in sentences for label, _ in sentence.phrases}


@dataclass
class _LabelCounts:
    matched: Counter[str]
    gold: Counter[str]
    predicted: Counter[str]

    def scores(self) -> dict[str, BracketScore]:
        labels = sorted({*self.gold, *self.predicted}, key=lambda label: (-self.gold[label], label))
        return {label: bracket_score(self.matched[label], self.gold[label], self.predicted[label]) for label in labels}


def _compare_labels(gold: Corpus, labels: _LabelCounts, path: str) -> None:
    """Warn of labels that make a labelled score meaningless, as those of grammar induction do."""
    advice = "to score the brackets alone, give --unlabelled, or EvalParams(labeled=False) in Python"
    nodes = (node for analysis in gold.by_tree[:100] for tree in analysis.trees for node in tree.subtrees())
    if labels.gold and labels.predicted and labels.gold.keys().isdisjoint(labels.predicted):
        warn(DopError(f"no predicted label occurs in the gold trees; {advice}", path))
    elif label := numbered_label(node.label for node in nodes if len(node.children) > 1):
        cause = f"labels such as {label[:40]} are compared without their numbers, as in EVALB"
        warn(DopError(f"{cause}; to keep those, give --cut-labels '-(?=\\d)'", gold.name))


def _score_sentence(gold: _Sentence, guess: _Sentence, params: EvalParams, labels: _LabelCounts) -> SentenceScore:
    length = sum(tag not in params.delete_labels_for_length for tag in gold.tags)
    if not any(guess.kept):
        return SentenceScore("skip", length)
    if sum(gold.kept) != sum(guess.kept):
        _restore_quotes(gold, guess, params)
    if not _same_words(gold.scored(gold.words), guess.scored(guess.words), params):
        return SentenceScore("error", length)
    gold_brackets = gold.brackets(params)
    guessed_brackets = guess.brackets(params)
    matched, unmatched_guesses = _match(gold_brackets, guessed_brackets, params)
    # A match counts under its gold label on both sides, so that no label's precision can exceed 100.
    labels.matched.update(matched)
    labels.gold.update(label for label, _ in gold_brackets)
    labels.predicted.update(matched + [label for label, _ in unmatched_guesses])
    return SentenceScore(
        "ok",
        length,
        matched_brackets=len(matched),
        gold_brackets=len(gold_brackets),
        predicted_brackets=len(guessed_brackets),
        crossing_brackets=sum(
            any(words & other not in (0, words, other) for _, other in gold_brackets) for _, words in unmatched_guesses
        ),
        words=sum(gold.kept),
        correct_tags=sum(map(params.same_label, gold.scored(gold.tags), guess.scored(guess.tags))),
    )


def _same_words(gold: list[str], guess: list[str], params: EvalParams) -> bool:
    return len(gold) == len(guess) and all(map(params.same_word, gold, guess))


def _restore_quotes(gold: _Sentence, guess: _Sentence, params: EvalParams) -> None:
    """QUOTE_LABEL: keep a quote mark on both sides if only one of them tagged it as punctuation."""
    for here, there in zip(gold.overt, guess.overt, strict=False):
        both_quotes = gold.words[here] in _QUOTE_WORDS and guess.words[there] in _QUOTE_WORDS
        if both_quotes and {gold.tags[here], guess.tags[there]} <= params.quote_labels:
            is_kept = gold.kept[here] or guess.kept[there]
            gold.kept[here] = is_kept
            guess.kept[there] = is_kept


def _match(gold: list[_Bracket], guessed: list[_Bracket], params: EvalParams) -> tuple[list[str], list[_Bracket]]:
    """The labels of the gold brackets that were found, and the guesses left over. Each guess is used once."""
    unused = defaultdict(list)
    for label, words in guessed:
        unused[words].append(label)
    matched = []
    for label, words in gold:
        for candidate in unused[words]:
            if not params.labeled or params.same_label(label, candidate):
                unused[words].remove(candidate)
                matched.append(label)
                break
    return matched, [(label, words) for words, labels in unused.items() for label in labels]


def _account_for_unscored(
    pairs: list[tuple[_Sentence, _Sentence]], scores: list[SentenceScore], params: EvalParams, path: str | None
) -> None:
    """Refuse misaligned data, and warn about the other sentences that the figures leave out."""
    skipped: list[int] = []
    mistagged: list[int] = []
    different: list[int] = []
    for number, ((gold, guess), score) in enumerate(zip(pairs, scores, strict=True), 1):
        if score.status == "skip" and any(gold.kept):
            skipped.append(number)
        elif score.status == "error":
            same_text = _same_words(list(gold.text()), list(guess.text()), params)
            if same_text:
                mistagged.append(number)
            else:
                different.append(number)
    valid = sum(score.status == "ok" for score in scores)
    if different:
        _refuse_misalignment(pairs, different, limit=min(params.max_errors, valid + len(mistagged)))
    reasons = [
        f"{len(numbers)} {reason} (sentence {', '.join(map(str, numbers[:5]))}{', ...' if len(numbers) > 5 else ''})"
        for numbers, reason in [
            (skipped, "with no predicted tree or word to score"),
            (mistagged, "where only one side tags a word as punctuation"),
            (different, "whose words differ from gold"),
        ]
        if numbers
    ]
    if not valid:
        raise DopError(f"no sentence can be scored: {'; '.join(reasons) or 'all their words are deleted'}", path)
    if reasons:
        count = len(skipped) + len(mistagged) + len(different)
        message = f"{count} of {len(pairs)} sentences are left out of the scores, as in EVALB: {'; '.join(reasons)}"
        warn(f"{path}: {message}" if path else message)


def _refuse_misalignment(pairs: list[tuple[_Sentence, _Sentence]], different: list[int], limit: int) -> None:
    number_of = {gold.text(): number for number, (gold, _) in enumerate(pairs, 1)}
    for number in different:
        _, guess = pairs[number - 1]
        if other := number_of.get(guess.text()):
            cause = f"the trees are misaligned: predicted sentence {number} has the words of gold sentence {other}"
            raise DopError(cause, guess.path, guess.line)
    if len(different) > limit:
        gold, guess = pairs[different[0] - 1]
        both = itertools.zip_longest(gold.text(), guess.text(), fillvalue="")
        expected, found = next((ours, theirs) for ours, theirs in both if ours != theirs)
        cause = (
            f"the trees are misaligned or tokenized differently: the words differ in {len(different)} of "
            f"{len(pairs)} sentences; sentence {different[0]} has {_shown(found)} where gold has {_shown(expected)}"
        )
        raise DopError(cause, guess.path, guess.line)


def _shown(word: str) -> str:
    return repr(word) if word else "nothing"


def pair_up(gold: Corpus, predicted: Corpus) -> list[tuple[Analysis, Analysis]]:
    """Pair by line if that fits, as EVALB does, and otherwise by tree."""
    if not gold.by_tree:
        raise DopError("there are no gold trees", gold.name)
    for golds, guesses in itertools.product((gold.by_line, gold.by_tree), (predicted.by_line, predicted.by_tree)):
        size = min(len(golds), len(guesses))
        if any(surplus.trees for surplus in golds[size:] + guesses[size:]):
            continue
        pairs = list(zip(golds, guesses, strict=False))
        if all(len(truth.trees) == 1 or not (truth.trees or guess.trees) for truth, guess in pairs):
            return pairs
    guessed = sum(bool(analysis.trees) for analysis in predicted.by_tree)
    wanted = sum(bool(analysis.trees) for analysis in gold.by_tree)
    cause = f"{guessed} predicted trees do not line up with the {wanted} trees of {gold.name or 'the gold data'}"
    raise DopError(cause, predicted.name)
