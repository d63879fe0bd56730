"""Small experiments, and ways to watch them from outside."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

MODEL = f"{Path(__file__).with_name('awgn.py')}:Awgn"
FIXTURES = Path(__file__).with_name("fixtures")
COMMAND = [sys.executable, "-c", "from pfcomm.cli import main; main()"]

# One point ends on errors and one at the cap, after many chunks. The receiver draws at random.
LONG = f"""
model = '{MODEL}'
sweep.snr = [2, 9]
stop = {{ frame_errors = 2000, max_frames = 60000 }}
receivers.prior.particles = 8
"""


def awgn(**tables):
    receivers = {"best": {"particles": 2, "lag": 0}}
    return {"model": MODEL, "sweep": {"snr": [0]}, "receivers": receivers, **tables}


def counts(results):
    return [result[:-1] for result in results]


def read_csv(folder):
    with open(folder / "results.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def stored_chunks(folder):
    log = folder / "chunks.jsonl"
    lines = log.read_bytes().split(b"\n")[:-1] if log.exists() else []
    return [row for row in map(json.loads, lines) if "frames" in row]


def wait_until(condition, process=None):
    deadline = time.monotonic() + 300
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def start(*arguments, **options):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **streams, **options)
