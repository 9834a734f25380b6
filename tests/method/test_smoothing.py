import numpy as np
import pyfftw
import pytest
import scipy.fft

from whe_dask.method.fast import smoothing, transforms

# Many planes in a batch, several batches in a plane, a last batch that ends within a strip, and a volume.
SHAPES = [(1, 1), (16, 16), (9, 70), (300, 131), (67, 1030), (5, 40, 33)]


def filtered(shape, occupied):
    """Three pairs of bins in which a share of the rows is `occupied`: as we filter them, and as scipy does."""
    rng = np.random.default_rng(0)
    rows = rng.random((3, *shape[:-1], 1, 1)) < occupied
    block, gains = rng.random((3, *shape, 2), np.float32) * rows, rng.random(shape)
    axes = range(1, len(shape) + 1)
    expected = scipy.fft.idctn(scipy.fft.dctn(block.astype(float), axes=axes) * gains[..., None], axes=axes)
    smoothing.smooth(block, smoothing.arrange(gains / gains.size))
    return block, expected


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_equals_scipys_dct_whatever_the_buffers_held_before(shape):
    for occupied in (1, 0.03, 0, 0.3):
        ours, expected = filtered(shape, occupied)
        assert np.abs(ours - expected).max() < 2e-6


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_an_unknown_release_of_pyfftw_gives_the_same_bits(shape, monkeypatch):
    usual = filtered(shape, 0.1)[0]
    monkeypatch.setattr(transforms, "_execute", transforms.entry_point("0.15.99"))
    assert transforms._execute is None
    assert filtered(shape, 0.1)[0].tobytes() == usual.tobytes()


@pytest.mark.skipif(pyfftw.__version__ not in ("0.15.0", "0.15.1"), reason="this pyFFTW runs through Python")
def test_the_c_entry_point_runs_a_plan():
    plan = pyfftw.FFTW(*(pyfftw.zeros_aligned(12, np.complex64) for _ in range(2)))
    plan.input_array[:] = np.arange(12)
    transforms.entry_point(pyfftw.__version__)(id(plan))
    assert np.allclose(plan.output_array, np.fft.fft(np.arange(12)), atol=1e-5)


@pytest.mark.parametrize("n", [200, 360, 512, 1000])
def test_measured_plans_of_the_host_program_change_no_bit_and_are_kept(n):
    samples, spectra = (pyfftw.zeros_aligned((8, n), np.complex64) for _ in range(2))

    def transformed():
        forward, _ = transforms.Plans([(samples, spectra, spectra)], axes=(1,))[0]
        samples[:] = np.random.default_rng(0).random(samples.shape)
        forward.execute()
        return spectra.tobytes()

    before = transformed()
    pyfftw.FFTW(samples, spectra, flags=["FFTW_MEASURE"])
    wisdom = pyfftw.export_wisdom()
    assert transformed() == before
    assert sorted(pyfftw.export_wisdom()[1].split()) == sorted(wisdom[1].split())
    pyfftw.FFTW(samples, spectra, flags=["FFTW_MEASURE", "FFTW_WISDOM_ONLY"])  # Raises if the wisdom is gone.
