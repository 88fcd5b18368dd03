"""Three members' NEMO restarts, with their mesh and a cast."""

from pathlib import Path

from tests.model_files.profiles import files


def write():
    files.write(Path(), lambda offset: files.nemo_restart(offset).assign(neos=0.0))
    files.nemo_mesh().to_netcdf("mesh_mask.nc")
    Path("casts.csv").write_text("lon,lat,depth,TEMP\n5.2,2.5,10,24.2\n5.2,2.5,40,21.1\n")
