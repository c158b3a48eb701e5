"""The formats in which trees are written."""
