"""From sampled nodes to derivations: their fragments, and what those weigh."""
