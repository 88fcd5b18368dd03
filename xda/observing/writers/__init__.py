"""Writing observations in the formats of other systems."""
