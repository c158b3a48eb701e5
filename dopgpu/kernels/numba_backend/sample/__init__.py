"""Ancestral sampling: sample by sample for few samples, and span by span for many."""
