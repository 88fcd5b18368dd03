"""Adds a lake model, its thermistor chains and a method to xda."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xda

PROFILE = {
    "recognise": "wtemp",
    "variables": {"wtemp": {"units": "degC"}, "z": {"units": "m", "positive": "down"}},
}


class ChainReader:
    """Reads lines such as ``2.5m=14.1``, each a depth and a temperature."""

    def can_read(self, path):
        return path.suffix == ".chain"

    def read(self, path):
        rows = [line.split("m=") for line in path.read_text().split()]
        return pd.DataFrame(rows, columns=["depth", "wtemp"]).astype(float)


class LakeEngine(xr.backends.BackendEntrypoint):
    """Opens the model's restart files, which are JSON."""

    def guess_can_open(self, path):
        return str(path).endswith(".lake")

    def open_dataset(self, path, *, drop_variables=None):
        state = json.loads(Path(path).read_text())
        return xr.Dataset({"wtemp": ("z", state["wtemp"])}, {"z": state["z"]})


class LakeWriter:
    """Writes a copy of a restart file, with the values that an analysis has changed."""

    def can_write(self, path):
        return path.suffix == ".lake"

    def write(self, source, target, values):
        state = json.loads(source.read_text())
        state.update({name: values[name].values.tolist() for name in values.data_vars})
        target.write_text(json.dumps(state))


@dataclass(frozen=True)
class Damped(xda.Method):
    """Moves each member by a share of the ETKF's increment."""

    share: float = 0.5

    def weights(self, anomalies, innovation, rng):
        whole = xda.ETKF().weights(anomalies, innovation, rng)
        return self.share * whole + (1 - self.share) * np.eye(len(whole))
