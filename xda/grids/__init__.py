"""Where a variable's values are: CF detection, distances and interpolation weights."""
