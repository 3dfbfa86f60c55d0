"""The image compressor: pixels to matrices, matrices to quantised factors, factors to bytes."""
