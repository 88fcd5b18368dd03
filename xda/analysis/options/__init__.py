"""The objects that the keywords of an analysis take. They are checked when they are made."""
