"""The depths of levels, fixed or differing from column to column."""
