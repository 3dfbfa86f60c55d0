"""Tables of numbers in text: CSV, TSV and columns parted by white space."""
