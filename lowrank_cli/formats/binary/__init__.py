"""Binary formats that hold an array, or a flat list of them."""
