"""What the arrays and attributes of a tree mean to the program that wrote them, in any container."""
