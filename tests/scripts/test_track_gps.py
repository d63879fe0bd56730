import json
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RECORDING = ROOT.parent / "shared" / "recordings" / "gps_l1.ci8"


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["track_gps.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "scripts" / "track_gps.py"), run_name="__main__")


@pytest.mark.skipif(not RECORDING.exists(), reason="the GPS recording is absent")
def test_five_satellites_are_tracked_from_a_rough_start(monkeypatch, capsys, tmp_path):
    truths = json.loads(RECORDING.with_suffix(".json").read_text())
    errors = [1, -1, 1, -1, 1]  # In samples, of a quarter chip, and in steps of 20 Hz.
    rough = [
        {
            "prn": truth["prn"],
            "doppler_fine_hz": truth["doppler_fine_hz"] + 20 * error,
            "code_start_sample": truth["code_start_sample"] + error,
        }
        for truth, error in zip(truths, errors, strict=True)
    ]
    (tmp_path / "rough.json").write_text(json.dumps(rough))
    run(monkeypatch, RECORDING, "--satellites", tmp_path / "rough.json", "--json")
    reports = map(json.loads, capsys.readouterr().out.splitlines())
    for report, truth, error in zip(reports, truths, errors, strict=True):
        bits, edge = truth["nav_bits_up_to_sign"][1:], truth["first_bit_edge_ms"]
        assert report["bits"][1:] in (bits, bits.translate(str.maketrans("01", "10")))
        assert report["first_bit_edge_ms"] == edge
        assert {change % 20 for change in report["changes_ms"]} == {edge}
        assert report["delay_chips"] == pytest.approx(-error * 1.023 / 4, abs=0.15)
        assert report["doppler_hz"] == pytest.approx(truth["doppler_fine_hz"], abs=1)
        assert report["cn0_dbhz"] == pytest.approx(truth["cn0_dbhz"], abs=1.5)


@pytest.mark.parametrize(
    ("size", "rows", "message"),
    [
        (1000, [{"prn": 1, "doppler_fine_hz": 0, "code_start_sample": 0}], "under 40 ms"),
        (400_000, [{"prn": 1, "doppler_fine_hz": 0, "code_start_sample": 0}], "silent"),
        (1000, [{"prn": 1}], "doppler_fine_hz"),
    ],
)
def test_unusable_input_gives_one_line(monkeypatch, tmp_path, size, rows, message):
    (tmp_path / "sky.ci8").write_bytes(bytes(size))
    (tmp_path / "sky.json").write_text(json.dumps(rows))
    with pytest.raises(SystemExit, match=message):
        run(monkeypatch, tmp_path / "sky.ci8")
