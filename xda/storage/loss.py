"""The one failure of a cluster that dask cannot mend by itself."""


class MembersLost(OSError):
    """A worker has gone, with members that were computed in an earlier graph."""
