"""Small files in the centres' text formats, written to their descriptions."""

import struct

import numpy as np

import xda

BOTTLE = """BOTTLE,20200101XXX
# A comment, with "one quote
EXPOCODE,STNNBR,CASTNO,BTLNBR,BTLNBR_FLAG_W,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,CTDPRS,CTDTMP,\
CTDTMP_FLAG_W,OXYGEN,OXYGEN_FLAG_W
,,,,,,,,,METERS,DBAR,ITS-90,,UMOL/KG,
  A1, 001,1,1,2,20200101,0207,-33.0,28.0,1800,   10.0, 26.0,2, 210.5,2
  A1, 001,1,2,3,20200101,0207,-33.0,28.0,1800,  500.0, 12.0,2, 190.0,2
  A1, 002,1,1,2,20200102,2315,-34.0,29.0,-999, 1000.0,  5.0,4, 180.0,6
  A1, 002,1,2,2,20200102,2315,-34.0,29.0,-999, 1500.0,-999.00,9,-999.0,9
END_DATA
Anything may follow.
"""
CTD = """CTD,20200101XXX
NUMBER_HEADERS = 9
EXPOCODE = A1
STNNBR = 7
CASTNO = 2
DATE = 20200103
TIME = 0005
LATITUDE = 60.0
LONGITUDE = -20.5
DEPTH = 2100
CTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W
DBAR,,IPTS-68,
2.0,2,10.0024,2
4.0,3,10.0,2
END_DATA
"""
ODV = """//<DataField>Ocean</DataField>
Cruise|Station|Type|yyyy-mm-ddThh:mm:ss.sss|Longitude [degrees_east]|Latitude [degrees_north]|\
Bot. Depth [m]|Depth [m]|QV:SEADATANET|Temperature [degC]|QV:SEADATANET|Salinity [psu]|QF
A|1|B|2020-01-02T03:00|10|50|900|5|1|12.5|1|35.1|0
|||||||10|1|11.5|4|35.2|1
|||||||20|4|10.5|1|35.3|0
|2|B|2020-01-03T04:30:15.5|11|51|800|5|1|9.5|2|35.4|8
|||||||15|1|8.5|1
""".replace("|", "\t")
ISD_TABLE = """"STATION","DATE","LATITUDE","LONGITUDE","QUALITY_CONTROL","WND","TMP","SLP"
"01001099999","2020-01-01T00:00:00","70.9","-8.6","V020","090,1,N,0061,1","+0015,1","10132,1"
"01001099999","2020-01-01T01:00:00","70.9","-8.6","V020","999,9,C,0000,1","-0102,5","99999,9"
"01001099999","2020-01-01T02:00:00","70.9","-8.6","V020","360,1,N,9999,9","+0400,3","09990,1"
"01001099999","2020-01-01T03:00:00","70.9","-8.6","V020","999,9,9,9999,9","+9999,9","99999,9"
"""
ISD = "".join(
    f"0000010010999992020010{row}4+70900-008600FM-12+000999999V020{wind}"
    f"220001CN0250001N9{air}+99999{sea}\n"
    for row, wind, air, sea in [
        ("10000", "0901N00611", "+00151", "101321"),
        ("10100", "9999C00001", "-01025", "999999"),
        ("10200", "3601N99999", "+04003", "099901"),
        ("10300", "9999999999", "+99999", "999999"),
    ]
)
ISD_LITE = """\
2020 01 01 00    15   -30 10132    90    61     4 -9999 -9999
2020 01 01 01  -102 -9999 -9999     0     0 -9999 -9999 -9999
"""
NDBC = """#YY  MM DD hhmm   LAT    LON WTMP
#yr  mo dy hrmn   deg    deg degC
2020 03 01 1400 30.00 120.00 20.5
2020 03 01 0930 30.00 120.00 20.0
"""
#: The value, flag, radians east and north, vertical value and code, type, seconds and variance.
RECORDS = [
    (12.5, 0.0, np.pi, np.pi / 6, 100.0, 3, 5, 3600, 0.25),
    (250.0, 1.0, np.pi / 2, -np.pi / 4, 50000.0, 2, 9, 0, 4.0),
]
TYPES = {5: "FLOAT_TEMPERATURE", 9: "RADIOSONDE_TEMPERATURE"}


def ascii_obs_seq(records=RECORDS, types=TYPES):
    count, listed = len(records), "".join(f" {code} {name}\n" for code, name in types.items())
    record = " OBS {}\n {}\n {}\n -1 2*-1\nobdef\nloc3d\n {} {} {} {}\nkind\n {}\n {} 153005\n {}\n"
    return (
        f" obs_sequence\nobs_type_definitions\n {len(types)}\n{listed} num_copies: 1 num_qc: 1\n"
        f" num_obs: {count} max_num_obs: {count}\nobservation\nData QC\n first: 1 last: {count}\n"
    ) + "".join(record.format(number, *row) for number, row in enumerate(records, 1))


def binary_obs_seq(order="<", real="d", extra=b""):
    """`RECORDS` as Fortran writes them. The first type adds the record `extra`, if any."""

    def pack(layout, *values):
        return struct.pack(order + layout.replace("r", real), *values)

    parts = [b"obs_sequence", b"obs_type_definitions", pack("i", len(TYPES))]
    parts += [pack("i", code) + name.ljust(31).encode() for code, name in TYPES.items()]
    parts += [pack("4i", 1, 1, 2, 2), b"observation".ljust(64), b"Data QC".ljust(64)]
    parts += [pack("2i", 1, 2)]
    for value, flag, *place, kind, seconds, variance in RECORDS:
        parts += [pack("r", value), pack("r", flag), pack("3i", -1, -1, -1), pack("3ri", *place)]
        parts += [pack("i", kind), *([extra] if extra and kind == 5 else [])]
        parts += [pack("2i", seconds, 153005), pack("r", variance)]
    return b"".join(pack("i", len(part)) + part + pack("i", len(part)) for part in parts)


def reader(folder):
    """A function that saves its first argument, and reads it as observations."""

    def read(contents, **keywords):
        path = folder / "obs.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return xda.read_observations(path, **{"error_std": 1.0} | keywords)

    return read


def minutes(obs):
    return obs["time"].values.astype("M8[m]").astype(str).tolist()
