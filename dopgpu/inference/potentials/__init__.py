"""Whatever reweights a forest: constraints, span scores, and what a model holds, such as an ensemble's votes."""
