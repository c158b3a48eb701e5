"""Penn Treebank tokenization of a raw sentence."""

from __future__ import annotations

from dopgpu.errors import DopError

_TYPOGRAPHY = str.maketrans({"“": " `` ", "”": "'' ", "‘": " ` ", "’": "'", "…": " ... ", "—": " -- "})


def tokenize_line(line: str) -> list[str]:
    """Split off punctuation, contractions and the final period, and spell quotes as `` and ''."""
    try:
        from nltk.tokenize import NLTKWordTokenizer
    except ImportError:
        raise DopError("--tokenize needs NLTK: pip install nltk") from None
    # The tokenizer's rules look for single ASCII spaces.
    return NLTKWordTokenizer().tokenize(" ".join(line.translate(_TYPOGRAPHY).split()))
