"""Forests, inside and outside, and sampling: the posterior of a batch."""
