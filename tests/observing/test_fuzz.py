"""Damaged input gives a table or a ValueError of xda's own, and nothing else."""

import random
import re
import traceback
import warnings
from pathlib import Path

import pytest

import xda
from tests.observing import samples
from xda.grids.units import are_units, conversion

TABLE = """station,lon [deg],lat,depth (m),time,temp [degC],temp_qc
Bergen,3.125,61.5,0,2020-04-13T06:30:00Z,14.25,1
"Ona, north",12,-0.5,35,2020-12-01T00:00:00Z,-1.125,4
"""
SEEDS = {
    "text": (TABLE, "temp"),
    "long text": (TABLE + TABLE.partition("\n")[2] * 160, "temp"),
    "dates": ("Datum;Tijd;x;t\n13-04-2020;6:30 PM;1,5;2\n3 Apr 2020;07:15:20+01;2;3\n", "t"),
    "epoch": ("x,time,t\nm,days since 2000-01-01,K\n1,12.5,280\n2,13,281\n", "t"),
    "ndbc": (samples.NDBC, "WTMP"),
    "bottle": (samples.BOTTLE, "OXYGEN"),
    "ctd": (samples.CTD, "CTDTMP"),
    "odv": (samples.ODV, "Temperature"),
    "isd table": (samples.ISD_TABLE, "TMP"),
    "isd": (samples.ISD, "TMP"),
    "isd-lite": (samples.ISD_LITE, "TMP"),
    "dart": (samples.ascii_obs_seq(), None),
    "binary dart": (samples.binary_obs_seq(extra=b"gpsroref"), None),
}
PIECES = [
    *(bytes([byte]) for byte in b',;\t\n\r "#%-+.:/()[]*^e09\0\xff'),
    *b"nan inf -inf 1e999 1e30 -999 99999999999999999999 0000 9**9**9 2*-1 OBS END_DATA".split(),
    *(text.encode() for text in ("²", "٣", "−", "°", " since ", "9999-99-99", "24:60", "time")),
    b"\xff\xff\xff\x7f",
    b"9" * 5000,
    b"(" * 3000,
]


def damaged(raw, rng):
    for _ in range(rng.randint(1, 3)):
        split = rng.choice([rb"[^\n]*\n?", rb"(?s)[\w.]+|.", rb"(?s)[\w.]+|.", rb"(?s)."])
        parts = re.findall(split, raw) or [b""]
        at, piece, other = rng.randrange(len(parts)), rng.choice(PIECES), rng.choice(parts)
        changes = [[], [piece], [piece], [other], [piece, parts[at]], [parts[at]] * 2]
        parts[at : at + 1] = rng.choice(changes)
        raw = b"".join(parts if rng.random() < 0.95 else parts[:at])
    return raw


def outcome(read, raw, kind):
    """Whether the bytes gave a table. Any failure but a refusal that says what to do is raised."""
    place = {"lon": 1.0, "lat": 2.0} if kind == "isd-lite" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xda.XdaWarning)
        try:
            return "value" in read(raw, value=SEEDS[kind][1], **place)
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            ours = Path(xda.__file__).parent in Path(origin.filename).parents
            if not (ours and origin.line.startswith("raise ") and len(str(error)) < 3000):
                raise
            return False


@pytest.mark.parametrize("kind", SEEDS)
def test_a_damaged_file_is_read_or_refused(read, kind):
    seed, rng = SEEDS[kind][0], random.Random(kind)
    raw = seed if isinstance(seed, bytes) else seed.encode()
    assert outcome(read, raw, kind)
    assert {outcome(read, damaged(raw, rng), kind) for _ in range(80)} == {True, False}


def test_damaged_units_convert_both_ways_or_not_at_all():
    rng, converted = random.Random(0), 0
    for _ in range(1500):
        units = rng.choice(["m s-1", "kg/m**3", "1e-3 m^2", "10^-6 mol/(kg s)", "W m-2 K-1"])
        text = damaged(units.encode(), rng).decode(errors="replace")
        there, back = conversion(text, units), conversion(units, text)
        assert (there is None) == (back is None), text
        if there is not None:
            assert are_units(text)
            assert there[0] * back[0] == pytest.approx(1), text
            converted += 1
    assert converted > 20
