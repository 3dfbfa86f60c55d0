"""The files that lowrank itself writes."""
