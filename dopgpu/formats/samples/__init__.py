"""Files of samples: safetensors that can be read without a model, and a few sentences at a time."""
