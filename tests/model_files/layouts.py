"""Small files laid out as MITgcm, NEMO and FMS write them, whole or in tiles."""

import itertools

import numpy as np
import xarray as xr

#: Levels, rows and columns.
K, J, I = 3, 6, 8  # noqa: E741
DEEP, SURFACES = ("Uvel", "Vvel", "Theta", "Salt", "GuNm1"), ("EtaN", "dEtaHdt", "EtaH")
OPEN = np.ones((K, J, I))
OPEN[:, 2, 3], OPEN[2, :, :2], OPEN[1, :, 0] = 0, 0, 0.2
SHARES = {
    "hFacC": OPEN,
    "hFacW": np.minimum(OPEN, np.roll(OPEN, 1, 2)),
    "hFacS": np.minimum(OPEN, np.roll(OPEN, 1, 1)),
}


def boxes(tiled):
    """The rows and columns of each tile, with its numbers from 1 along x and y."""
    if not tiled:
        return [(slice(0, J), slice(0, I), 1, 1)]
    pairs = itertools.product((1, 2), (1, 2))
    return [(slice(3 * j - 3, 3 * j), slice(4 * i - 4, 4 * i), i, j) for j, i in pairs]


def write_binary(stem, values, *, tiled=False, kind="f8", names=(), time=None, more=""):
    """Write `values` (records or levels, y, x). With `names` they are records, as in a pickup."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    levels, rows, columns = values.shape
    for y, x, i, j in boxes(True) if tiled else [(slice(0, rows), slice(0, columns), 0, 0)]:
        name = f"{stem}.{i:03}.{j:03}" if tiled else stem
        values[:, y, x].astype(f">{kind}").tofile(f"{name}.data")
        dims = [(columns, x.start + 1, x.stop), (rows, y.start + 1, y.stop)]
        dims += [(levels, 1, levels)] if levels > 1 and not names else []
        listed = ",\n".join(",".join(f"{n:5}" for n in dim) for dim in dims)
        text = f" nDims = [ {len(dims):3} ];\n dimList = [\n{listed}\n ];\n{more}"
        text += f" dataprec = [ '{np.dtype(kind).name}' ];\n"
        text += f" nrecords = [ {levels if names else 1:10} ];\n"
        text += "" if time is None else f" timeInterval = [ {time:.12E} ];\n"
        if names:
            quoted = " ".join(f"'{name:8}'" for name in names)
            text += f" nFlds = [ {len(names):4} ];\n fldList = {{\n {quoted}\n }};\n"
        stem.with_name(f"{name}.meta".rpartition("/")[2]).write_text(text)


def pickup_fields(number, uses_eta_h=True):
    rng = np.random.default_rng(number)
    masks = [SHARES[f"hFac{point}"] > 0 for point in "WSCCW"]
    means = (0, 0, 10, 35, 0)
    fields = {
        name: np.where(mask, rng.normal(mean, 1, (K, J, I)), 0)
        for name, mask, mean in zip(DEEP, masks, means, strict=True)
    }
    fields |= {name: np.where(OPEN[0], rng.normal(0, 0.1, (J, I)), 0) for name in SURFACES}
    return fields if uses_eta_h else fields | {"EtaH": np.zeros((J, I))}


def write_pickups(folder, *, members=4, uses_eta_h=True, **options):
    """Write each member's pickup for step 10, and return their pattern."""
    for number in range(members):
        fields = pickup_fields(number, uses_eta_h)
        records = np.concatenate([values.reshape(-1, J, I) for values in fields.values()])
        stem = folder / f"mem{number}" / "pickup.0000000010"
        write_binary(stem, records, names=list(fields), time=1000.0, **options)
    return str(folder / "mem*" / "pickup.*")


def write_grid(folder, *, tiled=False, step=1.0, width=1e5, bend=lambda x, y: (x, y)):
    """Write the grid files for cells of `step` degrees or metres, which are `width` metres wide."""
    y, x = step * np.mgrid[:J, :I]
    arrays = dict(zip(("XG", "YG"), bend(x, y), strict=True))
    arrays |= dict(zip(("XC", "YC"), bend(x + step / 2, y + step / 2), strict=True))
    for name, values in (arrays | SHARES | {"DXG": np.full((J, I), width)}).items():
        write_binary(folder / name, values.reshape(-1, J, I), tiled=tiled, kind="f4")
    write_binary(folder / "RC", -np.array([25.0, 100, 300]).reshape(K, 1, 1), kind="f4")
    return folder


def mnc_state(number):
    """A whole pickup as pkg/mnc lays it out, in a periodic domain of cells of 1 km."""
    fields = pickup_fields(number)
    axes = {"X": np.arange(I) + 0.5, "Xp1": np.arange(I + 1.0)}
    axes |= {"Y": np.arange(J) + 0.5, "Yp1": np.arange(J + 1.0)}
    coords = {dim: (dim, 1e3 * values, {"units": "meters"}) for dim, values in axes.items()}
    coords["Z"] = "Z", [-25.0, -100, -300], {"units": "meters", "positive": "up"}
    coords["T"] = "T", [1000.0], {"long_name": "model_time", "units": "s"}
    u, v = fields["Uvel"], fields["Vvel"]
    variables = {
        "U": (("T", "Z", "Y", "Xp1"), [np.concatenate([u, u[..., :1]], 2)]),
        "V": (("T", "Z", "Yp1", "X"), [np.concatenate([v, v[:, :1]], 1)]),
        "Temp": (("T", "Z", "Y", "X"), [fields["Theta"]]),
        "Eta": (("T", "Y", "X"), [fields["EtaN"]]),
        "EtaH": (("T", "Y", "X"), [fields["EtaH"]]),
    }
    return xr.Dataset(variables, coords)


def save(data, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    data.to_netcdf(path, encoding={name: {"_FillValue": None} for name in data.variables})


def write_mnc_tiles(data, stem):
    for number, (y, x, _, _) in enumerate(boxes(True), 1):
        faces = {"Yp1": slice(y.start, y.stop + 1), "Xp1": slice(x.start, x.stop + 1)}
        attrs = {"tile_number": number, "sNx": 4, "sNy": 3, "Nx": I, "Ny": J}
        tile = data.isel({"Y": y, "X": x} | faces).assign_attrs(attrs)
        save(tile, stem.with_name(f"{stem.name}.t{number:03}.nc"))


def write_nemo_tiles(data, stem, *, halo=0, without=()):
    """Write a domain's tiles, but for those whose numbers from 0 are in `without`."""
    kept = [box for number, box in enumerate(boxes(True)) if number not in without]
    for number, (y, x, i, j) in enumerate(kept):
        before, after = halo * np.array([[i - 1, j - 1], [2 - i, 2 - j]])
        first, last = [x.start, y.start] - before, np.add([x.stop, y.stop], after)
        attrs = {
            "DOMAIN_number_total": len(kept),
            "DOMAIN_size_global": [I, J],
            "DOMAIN_position_first": first + 1,
            "DOMAIN_position_last": last,
            "DOMAIN_halo_size_start": before,
            "DOMAIN_halo_size_end": after,
        }
        tile = data.isel(x=slice(first[0], last[0]), y=slice(first[1], last[1]))
        save(tile.assign_attrs(attrs), stem.with_name(f"{stem.name}_{number:04}.nc"))


def checksum(values):
    """FMS's checksum, which is of the whole domain."""
    return f"{sum(np.ascontiguousarray(values).view('i8').ravel().tolist()) % 2**64:16X}"


def write_fms_tiles(data, path):
    """Write two tiles that share a column of faces, as with symmetric memory."""
    for number, start in enumerate((0, 4)):
        tile = data.isel(lonh=slice(start, start + 4), lonq=slice(start, start + 5)).copy()
        for dim, more in {"lonh": 0, "lonq": 1}.items():
            tile[dim].attrs["domain_decomposition"] = [1, I + more, start + 1, start + 4 + more]
        for name in data.data_vars:
            tile[name].attrs["checksum"] = checksum(data[name].values)
        save(tile.assign_attrs(NumFilesInSet=2), path.with_name(f"{path.name}.{number:04}"))
