"""Draw a derivation of the demo's ambiguous sentence: python scripts/manual/draw_parse.py > docs/images/parse.svg"""

import dopgpu

SENTENCE = "she saw the man with a telescope ."


def main() -> None:
    """The likeliest sampled derivation of the best parse from three fragments or more, none of them a lone word."""
    model = dopgpu.train(dopgpu.demo_treebank(), markov=None, unknown="none")
    samples = model.posterior([SENTENCE], prune=0).sample(10_000, seed=0)
    (best,) = model.parse([SENTENCE], prune=0)
    drawn = zip(samples.trees()[0], samples.derivations()[0], strict=True)
    fitting = [
        derivation
        for tree, derivation in drawn
        if tree == best
        and len(derivation.fragments) > 2
        and all(len(part.leaves()) > 1 for part in derivation.fragments)
    ]
    print(dopgpu.to_svg(max(fitting, key=lambda derivation: round(derivation.log_prob, 9)).fragments))


if __name__ == "__main__":
    main()
