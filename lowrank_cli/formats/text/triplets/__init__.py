"""Tables that list a matrix's entries, or a graph's edges, one to a row."""
