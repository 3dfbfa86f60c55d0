"""What the user sees: progress, summaries, JSON and plots."""
