"""Fields, checkpoints, summary, progress and plots."""
