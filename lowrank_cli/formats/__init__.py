"""Matrices in, results out: one reader or writer per format, and output that is whole or absent."""
