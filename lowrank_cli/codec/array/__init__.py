"""The .lrk file of an array: a header and independent slabs. man/lrk-arrays.md specifies it."""
