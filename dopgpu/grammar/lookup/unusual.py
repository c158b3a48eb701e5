"""A quick test for the lines that `spelling.py` could change, so that Python need not look at the others."""

from collections.abc import Sequence

import numpy as np

from dopgpu.grammar.lookup.keys import EMPTY, LINE_FEED, SPACE, Codes, Index, codes_of, extend, find
from dopgpu.grammar.spelling import SHORT_WORD, WORDS_PER_LAPSE
from dopgpu.runtime.arrays import Bools
from dopgpu.runtime.jit import kernel

_LOWER_A = ord("a")
_LOWER_Z = ord("z")
_LAST_ASCII = 127


def unusual_lines(doubtful: Index, texts: Sequence[str]) -> list[int]:
    """Those that may need another spelling or be headlines. `doubtful` is an index of `spelling.doubtful_words`."""
    return _are_unusual(doubtful, codes_of("\n".join([*texts, ""])), len(texts)).nonzero()[0].tolist()


@kernel
def _are_unusual(doubtful: Index, codes: Codes, count: int) -> Bools:
    unusual = np.zeros(count, np.bool_)
    line = 0
    words = 0
    long_words = 0  # in lower case, of which a headline has few
    start = 0
    is_lower = True
    for end, code in enumerate(codes):
        if (code == SPACE) | (code == LINE_FEED):
            unusual[line] |= not is_lower and find(doubtful, extend(EMPTY, codes[start:end])) >= 0
            words += 1
            long_words += is_lower & (end - start > SHORT_WORD)
            start = end + 1
            is_lower = True
            if code == LINE_FEED:
                unusual[line] |= long_words <= words // WORDS_PER_LAPSE
                line += 1
                words = 0
                long_words = 0
        else:
            is_lower &= (code >= _LOWER_A) & (code <= _LOWER_Z)
            unusual[line] |= code > _LAST_ASCII
    return unusual
