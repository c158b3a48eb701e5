"""Ancestral sampling on a CPU.

A sample starts at the root and makes three choices at each item that it reaches: whether to substitute a new fragment
or to stay in its parent's, the state at which a new fragment starts, and the split. `kernels.randomness` says which
random bits decide each, so both samplers here draw the same derivations as the other back ends:

- `by_sample` works out the probabilities that each sample needs, as it needs them. It suits a few thousand samples.
- `by_span` works out all those of a span beforehand, and suits more.

Both find a state by a *guide table* (Chen and Asau 1974). It cuts the range of the draws into equal parts, and holds
for each the first outcome that it can pick, so that the search through the cumulative weights takes a step or two.

Indices are cast to unsigned types in the inner loops, because numba tests a signed one for counting from the end.
"""
