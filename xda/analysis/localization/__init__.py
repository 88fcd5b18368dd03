"""How far observations reach, and with what weights."""
