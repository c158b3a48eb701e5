"""Dense PCFGs in torch-struct's layout: their chart, their sampler and their posterior."""
