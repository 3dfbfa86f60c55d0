"""Matrices in, factors out. Knows no files and no terminal."""
