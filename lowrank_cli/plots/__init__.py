"""Figures. matplotlib is an optional extra, and is loaded only to draw."""
