"""A program that runs in each member's own folder, and keeps its own restart files."""
