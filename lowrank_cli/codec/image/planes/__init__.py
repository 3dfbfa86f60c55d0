"""Planes with one size of patch: the whole layout, and the patches layout of version 1."""
