"""Files of several variables, read and written whole."""
