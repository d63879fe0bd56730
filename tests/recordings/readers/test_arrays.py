import pickle

import numpy as np
import pytest
import scipy.io

from pfcomm import InputError
from pfcomm.recordings.readers import describe_recording, load_array
from tests.recordings.writers import mat73, noise, read

IQ = noise(2500, 2) @ [1, 1j]
SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": mat73,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def write(**variables):
        SAVERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


def test_samples_and_rate_among_other_variables(save):
    path = save(x=IQ, Fs=2e6, rate=0.5, t=np.arange(2500.0), note="a long remark")
    np.testing.assert_array_equal(read(path), IQ)
    assert describe_recording(path)["sample_rate"] == 2e6
    assert describe_recording(path, rate=5.0)["sample_rate"] == 5


def test_whole_arrays_keep_their_axes_and_precision(save):
    values = np.random.default_rng(0).normal(size=(3, 5, 4, 2)) @ [1, 1j]
    loaded = load_array(save(y=values))
    np.testing.assert_array_equal(loaded, values)
    assert loaded.dtype == np.complex128


def test_several_arrays_are_chosen_by_name(save):
    path = save(a=IQ[None], b=-IQ[None])
    with pytest.raises(InputError, match=f"as in {path.name}:a"):
        load_array(path)
    np.testing.assert_array_equal(load_array(f"{path}:b"), -IQ[None])
    with pytest.raises(InputError, match="unknown numeric array 'c'"):
        load_array(f"{path}:c")
    np.testing.assert_array_equal(load_array(save(sent=IQ[None], received=-IQ[None])), -IQ[None])


def test_truncated_containers(save):
    path = save(x=IQ)
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(InputError, match="truncated"):
        load_array(path)


def test_a_matlab_structure_and_a_column(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"capture": {"data": IQ[:, None], "fs": 8000}})
    np.testing.assert_array_equal(read(path), IQ)
    assert load_array(path).shape == (2500,)


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (IQ.astype(">c16"), {}),
        (IQ[None], {}),
        (np.stack([0 * IQ, IQ]), {"channel": 1}),
        (np.asfortranarray(np.stack([IQ.real, IQ.imag], 1)), {"iq": True}),
        (np.stack([IQ.real * 2**15, IQ.imag * 2**15]).astype("i2"), {"iq": True}),
        (np.rec.fromarrays([IQ.imag, IQ.real], names="q,i"), {}),
    ],
)
def test_layouts_of_npy(tmp_path, array, options):
    np.save(path := tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read(path, rate=1, **options), IQ)


class Witness:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Witness(str(tmp_path / "unpickled"))] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", x=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        for reader in (load_array, describe_recording):
            with pytest.raises(InputError, match="pickle"):
                reader(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_arrays_that_are_not_samples(tmp_path):
    path = tmp_path / "a.npy"
    for array, message in [(np.array(["a", "b"]), "not samples"), (np.zeros((0, 5)), "no samples")]:
        np.save(path, array)
        with pytest.raises(InputError, match=message):
            load_array(path)
    np.save(path, IQ)
    for kept, message in [(1000, "needs 40000 bytes"), (20, "truncated"), (0, "empty")]:
        path.write_bytes(path.read_bytes()[:kept])
        with pytest.raises(InputError, match=message):
            load_array(path)
    with pytest.raises(InputError, match="no such file"):
        load_array(tmp_path / "absent.npy")
