"""Where columns are, how far apart, and how to interpolate between them."""
