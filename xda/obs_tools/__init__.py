"""Work on tables of observations: simulating, comparing, merging and valuing them."""
