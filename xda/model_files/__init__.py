"""The members' own files: opening them as an ensemble, and writing analysed copies of them."""
