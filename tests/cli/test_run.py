import json
import shutil

import pytest
from click.testing import CliRunner

from pfcomm.cli import main
from tests.experiments.support import MODEL, read_csv


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, ["run", *line.split()], catch_exceptions=False)


def test_a_preset_with_flags(run, tmp_path):
    result = run(
        "flat-dqpsk --snr -4,-2 --receivers differential,stratified --particles 5 --lag 1"
        " --frames 7 --set length=6 --set modulation=dbpsk --set threshold=0.9 --seed 2"
    )
    assert result.exit_code == 0
    assert "100 %" in result.stderr and "Es/N0 (dB)" in result.stdout and "seconds" in result.stdout
    folder = tmp_path / "runs" / "flat-dqpsk"
    rows = [row for row in read_csv(folder) if row["metric"] == "ber"]
    assert ",".join(rows[0]).startswith("receiver,x,metric,value,low,high,events,trials")
    assert [(row["receiver"], float(row["x"]), int(row["trials"])) for row in rows] == [
        (name, x, 35) for name in ("differential", "stratified") for x in (-4, -2)
    ]
    jobs = [json.loads(line) for line in (folder / "chunks.jsonl").read_text().splitlines()]
    used = [job["settings"] for job in jobs if "settings" in job][-1]
    assert used["seed"] == 2
    assert used["receiver"]["settings"] == {"particles": 5, "lag": 1, "threshold": 0.9}


def test_a_file_finds_its_model_beside_it(run, tmp_path):
    (folder := tmp_path / "study").mkdir()
    shutil.copy(MODEL.removesuffix(":Awgn"), folder / "mine.py")
    text = 'model = "mine.py:Awgn"\r\n[sweep]\r\namplitude = [0.01, 1]\r\n'
    (folder / "first.toml").write_bytes(text.encode("utf-16"))
    assert run("study/first.toml --snr 25 --frames 50 --out here").exit_code == 0
    rows = read_csv(tmp_path / "here")
    assert [(row["axis"], row["x"], row["status"]) for row in rows[::2]] == [
        ("amplitude", "0.01", "measured"),
        ("amplitude", "1", "upper bound"),
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("flat-dqspk", "did you mean 'flat-dqpsk'"),
        ("absent.toml", "absent.toml: No such file"),
        ("flat-dqpsk --set dopler=0.1", "did you mean 'doppler'"),
        ("flat-dqpsk --set doppler", "KEY=VALUE"),
        ("flat-dqpsk --snr 10,high", "snr='high'"),
        ("flat-dqpsk --receivers diferential", "did you mean 'differential'"),
        ("flat-dqpsk --particles 0", "particles=0"),
        ("flat-dqpsk --particles 1000000000", "memory budget"),
        ("flat-dqpsk --frames 0", "frames must be"),
        ("flat-dqpsk --seed -1", "seed must be"),
        ("flat-dqpsk --workers 0", "workers must be"),
        ("flat-dqpsk --device cuda:99", "'cuda:99' is not available"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, tmp_path, line, cause):
    result = run(line)
    assert result.exit_code == 1 and not result.stdout
    assert len(result.stderr.splitlines()) == 1 and cause in result.stderr
    assert not list(tmp_path.iterdir())
