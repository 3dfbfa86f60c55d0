"""The codec for one dense array in memory. man/slab.md specifies its bytes."""
