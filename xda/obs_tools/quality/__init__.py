"""Quality control: marking the rows that no analysis should use, each with its reason."""
