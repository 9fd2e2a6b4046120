import numpy as np
import pytest

import chirpline
from chirpline import CandidateStream, Context, InputError
from chirpline_plugins.commands.beam import beam
from chirpline_plugins.sinks.singlepulse import SinglePulse
from scenes import scene, truth, write_scene
from sinking import feed


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    path = write_scene(tmp_path_factory.mktemp("beam"), scene())
    return path, *truth(chirpline.load_deployment(path))


def written(folder):
    """The series and its description, read by position as PRESTO's own reader does."""
    *lines, title, _notes = (folder / "beam_DM50.00.inf").read_text().splitlines()
    assert title == " Any additional notes:"
    assert all(line[40] == "=" for line in lines)
    return np.fromfile(folder / "beam_DM50.00.dat", "<f4"), [line[41:].strip() for line in lines]


def matched(series, sample_s):
    shape = np.exp2(-4 * (np.arange(-20, 21) * sample_s / 0.002) ** 2)
    noise = np.concatenate([series[: int(0.13 / sample_s)], series[int(0.17 / sample_s) :]]).std()
    return np.convolve(series, shape, "same") / np.linalg.norm(shape) / noise


@pytest.mark.parametrize(
    "frame",
    [{"ra_deg": "ra_deg", "dec_deg": "dec_deg"}, {"azimuth_deg": "az_deg", "elevation_deg": "el_deg"}],
)
def test_the_pulse_is_where_the_description_and_the_singlepulse_list_say(frame, observed, tmp_path):
    path, pulse = observed
    beam(path, 50.0, tmp_path, **{option: getattr(pulse, column) for option, column in frame.items()})
    series, values = written(tmp_path)
    assert (int(values[9]), float(values[14]), values[7]) == (len(series), 50, "60735.000000000000000")
    hours, minutes, seconds = map(float, values[4].split(":"))
    assert 15 * (hours + minutes / 60 + seconds / 3600) == pytest.approx(pulse.ra_deg, abs=1e-3)
    sample_s, highest_mhz = float(values[10]), float(values[15]) + (int(values[17]) - 1) * float(values[18])
    time_s = pulse.time_s + 4148.808 * 50 * (highest_mhz**-2 - 331**-2)
    near = round(time_s / sample_s) + np.arange(-10, 11)
    assert np.average(near, weights=series[near]) * sample_s == pytest.approx(time_s, abs=5e-5)
    assert matched(series, sample_s).max() > 0.8 * pulse.snr

    deployment = chirpline.load_deployment(path)
    sink = SinglePulse(None, Context(out_dir=tmp_path, search=deployment.search))
    sink.describe(deployment.open_source().describe().becomes(CandidateStream))
    feed(sink, pulse)
    assert np.loadtxt(tmp_path / ".singlepulse")[2:4] == pytest.approx([time_s, near[10]], abs=1e-6)


def test_blocks_do_not_show_and_the_default_beam_is_at_the_pointing(observed, tmp_path):
    path, pulse = observed
    beam(path, 50.0, tmp_path)
    whole, values = written(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        beam(path, 50.0, tmp_path)
    beam(path, 50.0, tmp_path, settings=["runtime.block_samples=20000"], overwrite=True)
    assert written(tmp_path)[0] == pytest.approx(whole, abs=1e-4 * float(whole.std()))
    assert matched(whole, float(values[10])).max() < 0.5 * pulse.snr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dm": float("nan")}, "--dm nan"),
        ({"dm": 5000.0}, "Lower --dm"),
        ({"ra_deg": 1.0}, "either"),
        ({"ra_deg": 1.0, "dec_deg": 100.0}, "no place"),
        ({"ra_deg": 1.0, "dec_deg": -80.0}, "below the horizon"),
        ({"sample_s": 0.0}, "--sample-s"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, words, observed, tmp_path):
    with pytest.raises(InputError, match=words):
        beam(observed[0], out=tmp_path / "out", **{"dm": 50.0} | options)
    assert not (tmp_path / "out").exists()
