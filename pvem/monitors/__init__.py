"""What watches a run after each step, one monitor to a file."""
