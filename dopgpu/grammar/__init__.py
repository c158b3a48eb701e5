"""The factored grammar, its estimators, its lexicon and its files."""
