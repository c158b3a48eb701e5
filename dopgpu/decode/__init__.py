"""Objectives, stopping rules and certification."""
