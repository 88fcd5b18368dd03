"""What is kept of a run, and what it is resumed from."""
