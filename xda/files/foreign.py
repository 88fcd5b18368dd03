"""Naming the formats that xda does not read, so that a refusal can say what a file is."""

import re

#: How each format begins, and what makes it into one that xda reads.
_FORMATS = {
    rb"(?s).{0,256}?GRIB...[\x01\x02]": ("GRIB", "Open it with xarray, and give the Dataset."),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to netCDF, as with h4tonccf."),
    rb"\xd0\xcf\x11\xe0": ("an old Office file, such as xls", "Save it as xlsx or CSV."),
    rb"MATLAB \d": ("a MATLAB file", "Save it as netCDF or CSV."),
    rb"\xff\xffODA": ("ECMWF's ODB-2", "Read it with pyodc, and give the DataFrame."),
    rb"II[*+]\x00|MM\x00[*+]": ("TIFF", "Open it with rioxarray, and give the Dataset."),
    rb"\x00\x00\x27\x0a": ("a shapefile", "Read it with geopandas, and give the DataFrame."),
    rb"SQLite format 3": (
        "SQLite, or a GeoPackage",
        "Query it with pandas, and give the DataFrame.",
    ),
    rb"\x93NUMPY": ("a NumPy array, which has no labels", "Give it names in a DataFrame."),
    rb"ARROW1|FEA1": ("Arrow's Feather", "Save it as Parquet."),
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": ("a file of R's", "Save it as CSV."),
    rb"\x80[\x02-\x05][\x95}\]c]": ("a Python pickle", "Save it as netCDF, Parquet or CSV."),
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|\x1f\x9d": ("packed as 7z, rar, zstd or Z", "Unpack it."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "Give the data that it shows."),
    rb"%PDF": ("a PDF document", "Give the data that it describes."),
    rb"AR2V|ARCHIVE2": ("a NEXRAD radar volume", "Convert it to CF netCDF."),
    rb"\xcd\xf3\x00\x01|\xcd\xf2\x60\x02": ("NASA's CDF, which is not netCDF", "Convert it."),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": ("a web page", "Download the data itself."),
    rb"(\xef\xbb\xbf)?\s*<\?xml": ("XML", "Save it as CSV."),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': ("JSON", "Read it with pandas, and give the DataFrame."),
    rb"\* Sea-Bird ": ("Sea-Bird's own text", "Export it as CSV with a header."),
    rb"netcdf \S+ \{": ("CDL, the text form of netCDF", "Convert it with ncgen."),
    rb"version https://git-lfs": ("a pointer of Git LFS, and not its file", "Run git lfs pull."),
    rb"[ \d.-]{40}.{80}FM-\d": ("WRF's LITTLE_R", "Convert it to CSV or IODA."),
}


def foreign_format(start: bytes) -> tuple[str, str] | None:
    """The name of the format that a file's first bytes show, and a remedy. None if unknown."""
    return next((told for magic, told in _FORMATS.items() if re.match(magic, start[:512])), None)
