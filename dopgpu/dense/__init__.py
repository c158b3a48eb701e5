"""PCFGs that are given as tensors: dense ones in torch-struct's layout, and what `low_rank/` shares with them."""
