"""DOP by its definition, in exact fractions: every fragment is listed, and every parse. It shares no code with dopgpu.

A tree is `(label, child, ...)`, a word is a string, and a substitution site is `(label,)`.
"""

import random
from collections import Counter, defaultdict
from fractions import Fraction
from functools import cache
from itertools import pairwise, product


def show(tree):
    return tree if isinstance(tree, str) else f"({' '.join(map(show, tree))})"


def read(text):
    stack = [[]]
    for token in text.replace("(", " ( ").replace(")", " ) ").split():
        if token == "(":
            stack.append([])
        else:
            child = tuple(stack.pop()) if token == ")" else token
            stack[-1].append(child)
    return stack[0][0]


def nodes(tree):
    return [] if isinstance(tree, str) else [tree, *(node for child in tree[1:] for node in nodes(child))]


def words(tree):
    return [tree] if isinstance(tree, str) else [word for child in tree[1:] for word in words(child)]


def spans(tree, start=0):
    found = [(tree[0], start, start + len(words(tree)))]
    for child in tree[1:]:
        if not isinstance(child, str):
            found += spans(child, start)
        start += len(words(child))
    return found


def cuts(tree, depth=None):
    """Each fragment rooted at `tree`, with the subtrees that it cuts off."""
    options = []
    for child in tree[1:]:
        if isinstance(child, str):
            options.append([(child, ())])
        else:
            deeper = [] if depth == 1 else cuts(child, depth and depth - 1)
            options.append([((child[0],), (child,)), *deeper])
    return [
        ((tree[0], *(part for part, _ in choice)), tuple(rest for _, below in choice for rest in below))
        for choice in product(*options)
    ]


def fragment_weights(trees, estimator, depth=None, beta=Fraction(1, 2)):
    depth = 1 if estimator == "pcfg" else depth
    mass, total = Counter(), Counter()
    for node in (node for tree in trees for node in nodes(tree)):
        listed = [fragment for fragment, _ in cuts(node, depth)]
        for fragment in listed:
            if estimator == "dop1":
                share = Fraction(1)
            elif estimator == "equal-weights":
                share = Fraction(1, len(listed))
            else:
                share = _coin_flips(fragment, depth, beta)
            mass[fragment] += share
            total[node[0]] += share
    return {fragment: weight / total[fragment[0]] for fragment, weight in mass.items()}


def _coin_flips(fragment, depth, beta):
    """Each node below the root goes on with probability beta, except at the depth limit, where it cannot."""
    weight = Fraction(1)
    for child in fragment[1:]:
        if not isinstance(child, str) and depth != 1:
            weight *= 1 - beta if len(child) == 1 else beta * _coin_flips(child, depth and depth - 1, beta)
    return weight


class Oracle:
    """A tree substitution grammar. Unary chains are followed for at most `chain` rules."""

    def __init__(self, weights, start="S", chain=3):
        self.weights, self.start, self.chain = weights, start, chain
        self.rules = defaultdict(set)
        for node in (node for fragment in weights for node in nodes(fragment) if len(node) > 1):
            self.rules[node[0]].add(tuple(child if isinstance(child, str) else child[:1] for child in node[1:]))
        self.probability, self.best_derivation = cache(self._probability), cache(self._best_derivation)
        self.shortest_derivation, self._cuts = cache(self._shortest_derivation), cache(self._usable_cuts)

    def _usable_cuts(self, tree):
        matches = ((weight, _match(fragment, tree)) for fragment, weight in self.weights.items())
        return [(weight, rest) for weight, rest in matches if rest is not None]

    def _probability(self, tree):
        return sum(_product(weight, map(self.probability, rest)) for weight, rest in self._cuts(tree))

    def _best_derivation(self, tree):
        return max((_product(w, map(self.best_derivation, rest)) for w, rest in self._cuts(tree)), default=0)

    def _shortest_derivation(self, tree):
        return min((1 + sum(map(self.shortest_derivation, rest)) for _, rest in self._cuts(tree)), default=10**9)

    def parses(self, sentence):
        """Each parse of the words in `sentence` with its probability."""

        @cache
        def build(symbol, start, end, chain):
            if isinstance(symbol, str):
                return [symbol] if sentence[start:end] == [symbol] else []
            found = []
            for children in sorted(self.rules[symbol[0]], key=str):
                unary = len(children) == 1 and not isinstance(children[0], str)
                if unary and chain == 0:
                    continue
                for bounds in _partitions(start, end, len(children)):
                    parts = zip(children, pairwise(bounds), strict=True)
                    options = [build(child, *span, chain - 1 if unary else self.chain) for child, span in parts]
                    found += [(symbol[0], *choice) for choice in product(*options)]
            return found

        scored = {tree: self.probability(tree) for tree in build((self.start,), 0, len(sentence), self.chain)}
        return {tree: probability for tree, probability in scored.items() if probability}

    def marginals(self, sentence):
        parses, found = self.parses(sentence), Counter()
        total = sum(parses.values())
        for tree, probability in parses.items():
            for span in spans(tree):
                found[span] += probability / total
        return found


def _match(fragment, tree):
    """The subtrees that `fragment` leaves of `tree`, or None if it does not fit."""
    if isinstance(fragment, str) or isinstance(tree, str):
        return () if fragment == tree else None
    if fragment[0] != tree[0] or len(fragment) not in (1, len(tree)):
        return None
    if len(fragment) == 1:
        return (tree,)
    rest = ()
    for part, child in zip(fragment[1:], tree[1:], strict=True):
        below = _match(part, child)
        if below is None:
            return None
        rest += below
    return rest


def _product(first, others):
    for factor in others:
        first *= factor
    return first


def _partitions(start, end, parts):
    if parts == 1:
        return [(start, end)]
    return [(start, *rest) for middle in range(start + 1, end) for rest in _partitions(middle, end, parts - 1)]


def random_treebank(seed, size=5, cycles=False):
    """Small ambiguous trees with ternary and unary rules and bare words. Without `cycles`, unary rules only descend."""
    generator = random.Random(seed)
    labels = ["S", "A", "B"]

    def grow(label, length):
        below = labels if cycles else labels[labels.index(label) + 1 :]
        if below and generator.random() < 0.2:
            return (label, grow(generator.choice(below), length))
        if length == 1:
            return (label, generator.choice("xy"))
        bounds = sorted(generator.sample(range(1, length), min(length - 1, generator.choice([1, 1, 2]))))
        sizes = [end - start for start, end in pairwise([0, *bounds, length])]
        bare = [part == 1 and generator.random() < 0.1 for part in sizes]
        return (
            label,
            *("x" if word else grow(generator.choice(labels[1:]), n) for word, n in zip(bare, sizes, strict=True)),
        )

    return [grow("S", generator.randint(2, 4)) for _ in range(size)]
