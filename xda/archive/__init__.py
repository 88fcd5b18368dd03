"""The zarr archive of a run: its commits, its checkpoint, and the media that it is kept on."""
