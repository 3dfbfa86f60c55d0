"""One file for each subcommand: parse, call, report. Heavy imports wait until a command runs."""
