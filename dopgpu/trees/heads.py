"""Which child of a phrase is its head.

Every source of heads becomes a table of `HeadRules`, in which the head is the child of the best rank, and of equals
the first from one end. As two labels suffice to tell which child wins, a binarized grammar can enforce the rules one
sibling at a time. Each tree then has one binarization, and its probability is not scattered over several.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dopgpu.errors import DopError
from dopgpu.trees.gaps import label_and_part
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import Tree, copied


class Step(NamedTuple):
    """Take the first child from one end that has any of `labels`, which are in upper case."""

    from_right: bool
    labels: frozenset[str]


class Head(NamedTuple):
    position: int  # among the children
    rank: int  # the step that chose it


class HeadRules:
    """For each label, the steps to try. If all fail, the search of the last takes any child, punctuation last.

    A part of a phrase with a gap counts as that phrase.
    """

    def __init__(self, steps: Mapping[str, Sequence[Step]]) -> None:
        self.steps = steps
        self._found: dict[tuple[str, tuple[str, ...]], Head] = {}

    def head(self, phrase: Tree) -> Head:
        labels = _child_labels(phrase)
        key = (phrase.label, labels)
        if key not in self._found:
            parent, *children = (label_and_part(label)[0].upper() for label in (phrase.label, *labels))
            self._found[key] = _search(self.steps.get(parent, ()), children)
        return self._found[key]

    def coverage(self, trees: Sequence[Tree]) -> float:
        """The share of the phrases with several children whose label has rules."""
        known = [phrase.label.upper() in self.steps for phrase in _branching(trees)]
        return sum(known) / len(known) if known else 1.0


def with_heads(tree: Tree, rules: HeadRules, *, keep_marks: bool = False) -> Tree:
    """A copy in which every phrase has its head. With `keep_marks`, rules decide only where it has none."""

    def headed(node: Tree, children: list[Tree | str]) -> Tree:
        if not (children and is_phrase(node)) or (keep_marks and node.head is not None):
            return Tree(node.label, children, node.head)
        return Tree(node.label, children, rules.head(node).position)

    return copied(tree, headed)


def _child_labels(phrase: Tree) -> tuple[str, ...]:
    return tuple([child if isinstance(child, str) else child.label for child in phrase.children])


def _is_punctuation(label: str) -> bool:
    return not any(map(str.isalnum, label)) or label in ("-LRB-", "-RRB-", "$-LRB-", "PUNCT", "PUNC", "PU")


def _search(steps: Sequence[Step], labels: Sequence[str]) -> Head:
    from_right = bool(steps) and steps[-1].from_right
    others = frozenset(label for label in labels if not _is_punctuation(label))
    for rank, step in enumerate([*steps, Step(from_right, others)]):
        if found := [position for position, label in enumerate(labels) if label in step.labels]:
            return Head(found[-1] if step.from_right else found[0], rank)
    return Head(len(labels) - 1 if from_right else 0, len(steps) + 1)


def by_priority(from_right: bool, labels: Iterable[str]) -> list[Step]:
    """Search for each label in turn. Without labels, the step only sets the end from which any child is taken."""
    return [Step(from_right, frozenset([label])) for label in labels] or [Step(from_right, frozenset())]


# Collins (1999), appendix A. His adjustment for coordination is left out, as it depends on a third child.
_COLLINS_FROM_LEFT = {
    "ADJP": "NNS QP NN $ ADVP JJ VBN VBG ADJP JJR NP JJS DT FW RBR RBS SBAR RB",
    "NAC": "NN NNS NNP NNPS NP NAC EX $ CD QP PRP VBG JJ JJS JJR ADJP FW",
    "QP": "$ IN NNS NN JJ RB DT CD NCD QP JJR JJS",
    "S": "TO IN VP S SBAR ADJP UCP NP",
    "SBAR": "WHNP WHPP WHADVP WHADJP IN DT S SQ SINV SBAR FRAG",
    "SBARQ": "SQ S SINV SBARQ FRAG",
    "SINV": "VBZ VBD VBP VB MD VP S SINV ADJP NP",
    "SQ": "VBZ VBD VBP VB MD VP SQ",
    "VP": "TO VBD VBN MD VBZ VB VBG VBP VP ADJP NN NNS NP",
    "WHADJP": "CC WRB JJ ADJP",
    "WHNP": "WDT WP WP$ WHADJP WHPP WHNP",
}
_COLLINS_FROM_RIGHT = {
    "ADVP": "RB RBR RBS FW ADVP TO CD JJR JJ IN NP JJS NN",
    "CONJP": "CC RB IN",
    "FRAG": "",
    "LST": "LS :",
    "PP": "IN TO VBG VBN RP FW",
    "PRT": "RP",
    "RRC": "VP NP ADVP ADJP PP",
    "UCP": "",
    "WHADVP": "CC WRB",
    "WHPP": "IN TO FW",
}
_COLLINS_NP = ("NN NNP NNPS NNS NX POS JJR", "NP", "$ ADJP PRN", "CD", "JJ JJS RB QP")


def collins_rules(_: Sequence[Tree] = ()) -> HeadRules:
    """For the labels of the Penn Treebank."""
    steps = {label: by_priority(False, order.split()) for label, order in _COLLINS_FROM_LEFT.items()}
    steps |= {label: by_priority(True, order.split()) for label, order in _COLLINS_FROM_RIGHT.items()}
    steps["NP"] = [Step(labels != "NP", frozenset(labels.split())) for labels in _COLLINS_NP]
    steps["NX"] = steps["NP"]
    return HeadRules(steps)


_Phrases = Counter[tuple[tuple[str, ...], int | None]]  # by their children's labels and their marked head


def _branching(trees: Iterable[Tree]) -> Iterator[Tree]:
    return (node for tree in trees for node in tree.subtrees() if len(node.children) > 1)


def _by_label(phrases: Iterable[Tree]) -> dict[str, _Phrases]:
    found: dict[str, _Phrases] = defaultdict(Counter)
    for phrase in phrases:
        labels = tuple(map(str.upper, _child_labels(phrase)))
        found[phrase.label.upper()][labels, phrase.head] += 1
    return found


def _without(phrases: _Phrases, label: str) -> _Phrases:
    return Counter({(labels, head): count for (labels, head), count in phrases.items() if label not in labels})


def _merged(steps: Iterable[Step], phrases: _Phrases) -> list[Step]:
    """Join neighbouring steps wherever that changes no head of `phrases`: fewer ranks make a grammar less sparse."""
    merged: list[Step] = []
    waiting = [labels for labels, _ in phrases]  # those that no step before the last decides
    for step in steps:
        if merged and merged[-1].from_right == step.from_right:
            both = Step(step.from_right, merged[-1].labels | step.labels)
            rivals = (labels for labels in waiting if not step.labels.isdisjoint(labels))
            apart = [merged[-1], step]
            if all(_search([both], labels).position == _search(apart, labels).position for labels in rivals):
                merged[-1] = both
                continue
        waiting = [labels for labels in waiting if not merged or merged[-1].labels.isdisjoint(labels)]
        merged.append(step)
    return merged


def marked_rules(trees: Sequence[Tree]) -> HeadRules:
    """The rules that follow the treebank's own marks: again and again, the step that is least often wrong."""
    by_label = _by_label(phrase for phrase in _branching(trees) if phrase.head is not None)
    if not by_label:
        raise DopError("these trees do not mark their heads; take the heads from collins, guess or a file of rules")
    rules = {}
    for parent, all_phrases in by_label.items():
        steps = []
        phrases = all_phrases
        while phrases:
            label, from_right = _safest_step(phrases)
            steps.append(Step(from_right, frozenset([label])))
            phrases = _without(phrases, label)
        rules[parent] = _merged(steps, all_phrases)
    return HeadRules(rules)


def _safest_step(phrases: _Phrases) -> tuple[str, bool]:
    """The label, and whether to search from the right, that most often finds the marked head where it finds any."""
    tried: Counter[tuple[str, bool]] = Counter()
    correct: Counter[tuple[str, bool]] = Counter()
    head_final = 0  # phrases whose head is in their right half
    for (labels, head), count in phrases.items():
        if 2 * (head or 0) >= len(labels):
            head_final += count
        for label in set(labels):
            leftmost = labels.index(label)
            rightmost = len(labels) - 1 - labels[::-1].index(label)
            for from_right, found in ((False, leftmost), (True, rightmost)):
                tried[label, from_right] += count
                if found == head:
                    correct[label, from_right] += count
    usually_from_right = 2 * head_final > phrases.total()

    def merit(step: tuple[str, bool]) -> tuple[float, bool]:
        # Where both ends do equally well, the one that is better for this parent as a whole keeps steps alike.
        _, from_right = step
        return correct[step] / (tried[step] + 1), from_right == usually_from_right

    return max(sorted(tried), key=merit)


def agreement(rules: HeadRules, trees: Sequence[Tree]) -> float:
    """The share of the marked heads that `rules` find."""
    same = [rules.head(phrase).position == phrase.head for phrase in _branching(trees) if phrase.head is not None]
    return sum(same) / len(same)


def guessed_rules(trees: Sequence[Tree]) -> HeadRules:
    """A head is a child that most phrases of a label have, and that few other phrases have."""
    by_label = _by_label(_branching(trees))
    anywhere: Counter[str] = Counter()
    for phrases in by_label.values():
        anywhere.update(_holding(phrases))
    rules = {}
    for parent, all_phrases in by_label.items():
        steps = []
        phrases = all_phrases
        here = _holding(all_phrases)
        while True:
            holding = _holding(phrases)
            candidates = sorted(label for label in holding if not _is_punctuation(label))
            if not candidates:
                break
            label = max(candidates, key=lambda label: holding[label] * here[label] / anywhere[label])
            steps.append(Step(_leans_right(label, phrases), frozenset([label])))
            phrases = _without(phrases, label)
        rules[parent] = _merged(steps, all_phrases)
    return HeadRules(rules)


def _leans_right(label: str, phrases: _Phrases) -> bool:
    """Whether a child with this label is, on average, nearer to the right end of its phrase than to the left."""
    lean = 0
    for (labels, _), count in phrases.items():
        if label in labels:
            lean += count * (labels.index(label) - labels[::-1].index(label))
    return lean > 0


def _holding(phrases: _Phrases) -> Counter[str]:
    """How many of the phrases have a child with each label."""
    counts: Counter[str] = Counter()
    for (labels, _), count in phrases.items():
        counts.update(dict.fromkeys(labels, count))
    return counts
