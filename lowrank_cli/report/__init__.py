"""What the user sees: progress, summaries and JSON."""
