"""What a treebank has beyond plain brackets: gaps, heads and function tags. The engine knows of none of them."""
