"""Model profiles: the labels that the files of known models lack, kept as data."""
