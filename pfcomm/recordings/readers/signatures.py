"""Tell a file's format from its first bytes, since names are often wrong."""

import re
from pathlib import Path

from pfcomm.errors import InputError

HEAD_BYTES = 520

# Each is long enough that raw samples will not match by chance.
_SIGNATURES = {
    "WAV": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "FLAC": rb"fLaC",
    "Ogg": rb"OggS",
    "audio": rb"FORM....AIF[FC]|\.snd\0|caff\0|riff\x2e\x91\xcf\x11|ID3[\2-\4]\0",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\3\4.{26}[^\0]{1,200}?\.npy",
    "MAT v7.3": rb"MATLAB 7\.3|.{512}\x89HDF",
    "MAT": rb"MATLAB 5\.0|.{124}(\0\1IM|\1\0MI)",
    "archive": rb"PK\3\4|.{257}ustar|\x1f\x8b\x08[\0\x08]|\xfd7zXZ\0|BZh\d1AY&SY",
}
SUFFIXES = {
    ".wav": "WAV",
    ".wave": "WAV",
    ".rf64": "WAV",
    ".flac": "FLAC",
    ".ogg": "Ogg",
    ".oga": "Ogg",
    ".opus": "Ogg",
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "MAT",
    ".sigmf": "archive",
}


def identify(head: bytes, path: Path) -> str | None:
    """The format of the file that starts with `head`, or None if it has no known header."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    suffix = path.suffix.lower()
    if suffix == ".mp3":  # Its frames have no signature worth the name.
        return "audio"
    if suffix in (".npy", ".npz", ".pkl", ".pickle") and re.match(rb"\x80[\2-\5]", head):
        raise InputError("is a Python pickle, which is never loaded; save it with numpy.save")
    if suffix == ".mat" and head.startswith(b"# Created by Octave"):
        raise InputError("is in Octave's text format; save it with `save -v7`")
    return None
