"""Formats that are text: Matrix Market and tables."""
