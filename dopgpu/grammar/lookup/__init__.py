"""Looking up all the words of a batch in one compiled pass: their features, their tags and their lexical rules."""

from dopgpu.grammar.lookup.keys import CHARACTERS, index_of, keys_of
from dopgpu.grammar.lookup.leaves import read_leaves, with_common_words
from dopgpu.grammar.lookup.tables import Tables
from dopgpu.grammar.lookup.unusual import unusual_lines

__all__ = ["CHARACTERS", "Tables", "index_of", "keys_of", "read_leaves", "unusual_lines", "with_common_words"]
