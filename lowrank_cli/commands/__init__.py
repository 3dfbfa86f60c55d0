"""A command is its flags, one task and one summary. Heavy imports wait until a command runs."""
