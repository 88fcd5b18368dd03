"""NEMO restarts in tiles, and MITgcm's binary pickups, each with a grid and observations."""

from pathlib import Path

from tests.model_files import layouts
from tests.model_files.profiles import files


def write():
    for number, offset in enumerate(files.OFFSETS):
        restart = files.nemo_restart(offset).assign(neos=0.0)
        layouts.write_nemo_tiles(restart, Path(f"mem{number}/restart"))
    layouts.write_nemo_tiles(files.nemo_mesh(), Path("mesh_mask"))
    layouts.write_pickups(Path("gyre"))
    layouts.write_grid(Path("gyre/grid"))
    Path("casts.csv").write_text("lon,lat,depth,Theta\n5.2,3.5,25,10.3\n5.2,3.5,100,9.8\n")
