"""What every layer shares: threads, memory, compilers and signals."""
