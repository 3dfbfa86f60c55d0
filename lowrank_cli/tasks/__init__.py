"""Whole operations on paths. Each checks its outputs, does the work and returns a record; none prints."""
