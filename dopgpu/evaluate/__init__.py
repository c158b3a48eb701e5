"""Scores, experiments and plots."""
