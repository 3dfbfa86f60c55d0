"""Quantised files, and the parts that their codecs share."""
