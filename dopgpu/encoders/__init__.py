"""The span scorer of `train(encoder=...)`: a small network over a pretrained encoder, which is part of a model."""
