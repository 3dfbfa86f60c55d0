"""Arrays written a block at a time, in formats that other programs read."""
