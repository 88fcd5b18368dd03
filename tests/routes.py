"""Making small ensembles take the routes of large ones."""

from xda.execution import route

WAYS = "whole", "bands", "chunks"


def take(way, monkeypatch):
    """Bands are then taken wherever the files allow, however short their stretches."""
    if way != "whole":
        monkeypatch.setattr(route, "_WHOLE_IF_OPENED", 0)
        monkeypatch.setattr(route, "_WHOLE_IF_CHUNKED", 0)
        monkeypatch.setattr(route, "_SHORTEST_STRETCH", 1 if way == "bands" else 2**60)
        monkeypatch.setattr(route, "_LONG_STRETCH", 1)
