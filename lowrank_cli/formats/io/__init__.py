"""Bytes in and out: sources, archives, spools, blocks of rows and atomic files."""
