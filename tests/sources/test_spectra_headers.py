"""What each key of a SIGPROC or PSRFITS header does, in the forms that writers give it."""

import struct
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from chirpline import InputError, Pointing
from chirpline_plugins.commands.recordings import plan_recordings
from recordings import START_NS, opened, pack, read_all, write_filterbank, write_psrfits

MHZ = 1400.0 - np.arange(16)


def levels(random, bits, signed, *shape):
    """Noise about the middle of the range."""
    low = -(1 << bits - 1) * signed
    values = np.rint(random.normal(low + (2**bits - 1) / 2, max(2**bits / 12, 0.6), shape))
    return np.clip(values, low, low + 2**bits - 1).astype(int)


CODES = levels(np.random.default_rng(0), 8, False, 4, 10, 1, 16)
BYTES = CODES.astype(np.uint8).tobytes()


def one_of(random, *choices):
    return choices[random.integers(len(choices))]


@pytest.mark.parametrize("seed", range(60))
def test_every_legal_filterbank_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    bits, order, ifs = one_of(random, 1, 2, 4, 8, 16, 32), one_of(random, *"<>"), one_of(random, 1, 2)
    signed, step = bits in (8, 16) and one_of(random, False, True), one_of(random, -0.5, 2.0)
    truth = levels(random, min(bits, 16), signed, 40, ifs, 16)
    kind = f"{order}{'f' if bits == 32 else 'ui'[signed]}{bits // 8}"
    payload = pack(truth, bits, False) if bits < 8 else truth.astype(kind).tobytes()
    flag = one_of(random, -1, 1) if signed else one_of(random, None, 0, 1, struct.pack(f"{order}i", 1))
    table = {"FREQUENCY_START": b"", "fchannel": (900 + step * np.arange(16)).tolist(), "FREQUENCY_END": b""}
    keys = one_of(random, {"fch1": 900.0, "foff": step}, table | {"fch1": None, "foff": None})
    extras = {
        "scan": one_of(random, 7, 2.5, "text", b"", b"\1"),
        "source_name": one_of(random, "", "B0531+21"),
        "nsamples": one_of(random, 40, struct.pack(f"{order}q", 40)),
        "npuls": 3,
        "refdm": one_of(random, 0.0, -1.0),
        "signed": flag,
    }
    keys |= {str(key): extras[key] for key in random.permutation(list(extras))}
    path = write_filterbank(tmp_path / "a", payload, order, nbits=bits, nifs=ifs, tstart=60735.25, **keys)
    stream, data, _ = read_all("filterbank", path)
    assert np.array_equal(data[:, 0], truth.sum(axis=1)[:, :: 1 if step > 0 else -1])
    assert stream.band.frequencies_hz == pytest.approx(np.sort(table["fchannel"]) * 1e6, abs=1e-3)
    assert (stream.start_ns, stream.sample_rate_hz) == (START_NS + 21_600 * 10**9, 1000)


@pytest.mark.parametrize("seed", range(40))
def test_every_legal_psrfits_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    bits, first, delay_s = (
        one_of(random, 1, 2, 4, 8, 16, 32),
        one_of(random, 0, 7),
        one_of(random, 0, -0.0125),
    )
    signed = bits in (8, 16) and one_of(random, False, True)
    pol_type, products, added = one_of(
        random, ("AA+BB", 1, 1), ("LLRR", 2, 2), ("IQUV", 4, 1), ("AABBCRCI", 4, 2)
    )
    codes = levels(random, min(bits, 16), signed, 3, 8, products, 16)
    scales, offsets = random.uniform(1, 2, (2, 3, 1, products, 16))
    unit, per_mhz = one_of(random, ("MHz", 1), ("", 1), ("Hz", 1e6), ("GHz", 1e-3))
    columns = {"DAT_FREQ": np.tile(MHZ * per_mhz, (3, 1)), "DAT_SCL": scales, "DAT_OFFS": offsets}
    numbers = first + np.arange(3.0)[:, None]
    timing, earlier = one_of(
        random,
        ({}, one_of(random, 0, first, 48, "*")),
        ({"OFFS_SUB": 0 * numbers}, first),
        ({"OFFS_SUB": 0.008 * numbers}, first),
        ({"OFFS_SUB": 0 * numbers, "INDEXVAL": numbers + 1}, 0),
    )
    zero = 0 if signed else one_of(random, 0, 1.5, -1.5)
    keys = {
        "SIGNINT": int(signed),
        "POL_TYPE": pol_type,
        "TUNIT2": unit,
        "NSUBOFFS": earlier,
        "ZERO_OFF": zero,
    }
    keys |= {"NSTOT": one_of(random, 24, -1, "n/a"), "CHAN_BW": one_of(random, -1, 1, "*")}
    stored = (
        codes.astype(np.float32 if bits == 32 else np.int16 if signed else np.uint16) if bits > 8 else codes
    )
    path = write_psrfits(
        tmp_path / "a", stored, bits, numbers[:, 0], columns | timing, head={"BE_DELAY": delay_s}, **keys
    )
    stream, data, valid = read_all("psrfits", path)
    power = ((codes - abs(zero)) * scales + offsets)[:, :, :added].sum(axis=2).reshape(24, 16)
    np.testing.assert_allclose(
        data[:, 0], power[:, ::-1] * valid[:, 0], rtol=1e-5, atol=1e-2 * (bits > 8) + 1e-4
    )
    assert valid.mean() > 0.9 and stream.band.frequencies_hz == pytest.approx(MHZ[::-1] * 1e6)
    assert stream.start_ns == START_NS + round((0.008 * first + delay_s) * 1e9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"refdm": 400.0}, "refdm is 400"),
        ({"pulsarcentric": 1}, "pulsarcentric"),
        ({"scan_number": 3}, "'scan_number'"),
        ({"src_raj": 83.63, "src_dej": 22.01}, "src_raj"),
        ({"src_raj": 53459.96, "src_dej": -1.0, "refdm": 0.0}, ""),
    ],
)
def test_doubts_about_a_filterbank_are_voiced(tmp_path, caplog, keys, words):
    opened("filterbank", write_filterbank(tmp_path / "a", BYTES, **keys))
    assert words in caplog.text and bool(words) == bool(caplog.text)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fch1": 1.4, "foff": -0.001}, "in GHz"),
        ({"fch1": 22.2, "foff": -0.001, "tsamp": 1e-4}, "in GHz"),
        ({"fch1": 1.4e9, "foff": -1e6}, "in Hz"),
        ({"foff": -1e6}, "one unit"),
        ({"fchannel": [*MHZ[:8].tolist(), *(MHZ[8:] - 3).tolist()]}, "fchannel are not evenly"),
        ({"fchannel": MHZ[:15].tolist()}, "15 values of fchannel"),
        ({"data_type": 6}, "data_type"),
    ],
)
def test_a_refusal_gives_the_true_cause(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        plan_recordings(
            [str(write_filterbank(tmp_path / "a", BYTES, **keys))], {"dm_min": 5, "dm_max": 9}, []
        )


def test_keys_of_the_source_mend_a_header(tmp_path):
    truth = levels(np.random.default_rng(0), 16, True, 20, 16)
    path = write_filterbank(tmp_path / "a", truth.astype(">i2").tobytes(), nbits=16, fch1=1.4, foff=0.001)
    stream, data, _ = read_all("filterbank", path, signed=True, endian="big", frequency_unit="GHz")
    assert np.array_equal(data[:, 0], truth) and stream.top_hz == pytest.approx(1415e6)
    assert opened("filterbank", path, frequency_unit="MHz")[1].top_hz == pytest.approx(1.415e6)


def test_an_ambiguous_sign_is_judged_past_a_blank_start(tmp_path):
    truth = levels(np.random.default_rng(0), 8, True, 3000, 16)
    truth[:2000] = 0
    path = write_filterbank(tmp_path / "a", truth.astype(np.int8).tobytes(), signed=1, foff=1.0)
    assert np.array_equal(read_all("filterbank", path)[1][:, 0], truth)
    path = write_psrfits(tmp_path / "b", truth[2000:].reshape(4, -1, 1, 16).astype(np.int16), 16, SIGNINT=0)
    assert np.array_equal(read_all("psrfits", path)[1][:, 0, ::-1], truth[2000:])


def test_parkes_one_bit_files_put_the_first_channel_in_the_lowest_bit(tmp_path):
    bits = CODES % 2
    flipped = bits.reshape(-1, 8)[:, ::-1].reshape(bits.shape)
    path = write_psrfits(tmp_path / "a", flipped, 1, head={"TELESCOP": "Parkes", "BACKEND": "FB_1BIT"})
    assert np.array_equal(read_all("psrfits", path)[1][:, 0, ::-1], bits.reshape(40, 16))


def test_scaled_columns_are_read_as_astropy_reads_them(tmp_path):
    scales = np.ones((4, 16))
    scales[1, 3] = 0
    path = write_psrfits(tmp_path / "a", CODES, columns={"DAT_SCL": scales})
    with fits.open(path, "update") as file:
        file[1].header.update(TZERO2=100.0, TSCAL4=0.5, TZERO4=-128.0)
    path.write_bytes(path.read_bytes().replace(b"   0.001", b"1.00D-03"))
    stream, data, valid = read_all("psrfits", path)
    table = fits.getdata(path, "SUBINT")
    assert np.array_equal(data[:, 0, ::-1], table["DATA"].reshape(40, 16) * scales.repeat(10, 0))
    assert np.array_equal(valid[:, 0, ::-1], scales.repeat(10, 0) > 0)
    assert (stream.top_hz, stream.sample_rate_hz) == (table["DAT_FREQ"][0, 0] * 1e6, 1000)


def test_rows_are_placed_to_the_sample(tmp_path):
    stream, data, valid = read_all("psrfits", write_psrfits(tmp_path / "a", CODES, 8, [2.3, 3.3, 4.7, 5.7]))
    assert stream.start_ns == START_NS + 23 * 10**6 and not valid[20:24].any()
    assert np.array_equal(data[24:, 0, ::-1], CODES[2:].reshape(20, 16))


@pytest.mark.parametrize("own_start", [False, True])
def test_a_series_whose_offsets_start_anew_in_each_file(tmp_path, caplog, own_start):
    for number in range(3):
        head = {"STT_OFFS": 0.04 * number * own_start}
        write_psrfits(tmp_path / f"a{number}", CODES + number, head=head, NSUBOFFS=4 * number)
    stream, data, _ = read_all("psrfits", tmp_path / "a?")
    assert np.array_equal(data[80:, 0, ::-1], CODES.reshape(40, 16) + 2) and not caplog.text
    assert stream.start_ns == START_NS
    assert opened("psrfits", tmp_path / "a2")[1].start_ns == START_NS + 80 * 10**6 * own_start
    assert "NSUBOFFS puts its start 0.08 s later" in caplog.text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"places": [0, 1, 1, 2]}, "OFFS_SUB does not advance"),
        ({"head": {"EQUINOX": 1950.0}}, "EQUINOX"),
        ({"head": {"TRK_MODE": "SCANLAT"}}, "beam moves"),
        ({"columns": {"RA_SUB": 90 + np.arange(4.0), "DEC_SUB": np.zeros(4)}}, "beam moves"),
        ({"head": {"EQUINOX": "J2000", "TRK_MODE": "TRACK", "BMAJ": "?", "CHAN_DM": -1}}, ""),
    ],
)
def test_doubts_about_psrfits_are_voiced(tmp_path, caplog, changes, words):
    stream = opened("psrfits", write_psrfits(tmp_path / "a", CODES, **changes))[1]
    assert words in caplog.text and bool(words) == bool(caplog.text)
    assert stream.pointing == (None if words == "EQUINOX" else Pointing(90, -0.5, tracked=True))


def test_psrfits_that_was_dedispersed_or_retuned(tmp_path, caplog):
    path = write_psrfits(tmp_path / "a", CODES, head={"CHAN_DM": 56.7})
    assert [opened("psrfits", path, **given)[1].coherent_dm for given in ({}, {"coherent_dm": 0})] == [
        56.7,
        0,
    ]
    history = fits.BinTableHDU.from_columns([fits.Column("DEDISP", "1I", array=[0, 1])], name="HISTORY")
    with fits.open(write_psrfits(path, CODES), "update") as file:
        file.insert(1, history)
    assert opened("psrfits", path)[1].samples == 40 and "DEDISP" in caplog.text
    with pytest.raises(InputError, match="DAT_FREQ changes"):
        opened("psrfits", write_psrfits(path, CODES, columns={"DAT_FREQ": MHZ + np.arange(4)[:, None] // 3}))
    with pytest.raises(InputError, match="INT_TYPE"):
        opened("psrfits", write_psrfits(path, CODES, INT_TYPE="BINPHSPERI"))


@pytest.mark.parametrize("other", [{"source": "two"}, {"source": "two", "dec": 10}, {"dec": 10}, {}])
def test_both_formats_join_only_files_of_one_field(tmp_path, other):
    for number, field in enumerate(({}, other)):
        name, dec = field.get("source", "one"), field.get("dec", 0) + 20
        place = {"src_raj": 60000.0, "src_dej": dec * 1e4} if "dec" in other else {}
        tstart = 60735 + number * 0.04 / 86_400
        write_filterbank(tmp_path / f"f{number}", BYTES, tstart=tstart, source_name=name, **place)
        head = {"SRC_NAME": name, "DEC": f"{dec}:00:00" if place else "*", "STT_OFFS": number * 0.04}
        write_psrfits(tmp_path / f"p{number}", CODES, head=head)
    for pattern in ("f?", "p?"):
        assert len(plan_recordings([str(tmp_path / pattern)], {"dm_max": 1}, [])) == 1 + bool(other)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["filterbank", "psrfits"])
def test_absurd_values_give_a_result_or_a_refusal_in_little_memory(tmp_path, kind):
    path, outcomes = tmp_path / "mutant", set()
    if kind == "filterbank":
        keys = {
            "signed": 1,
            "nifs": 1,
            "own": 2.0,
            "source_name": "x",
            "src_raj": 1.0,
            "fchannel": MHZ.tolist(),
        }
        raw = write_filterbank(path, BYTES, refdm=0.0, nsamples=40, **keys).read_bytes()
        places = range(16, len(raw) - len(BYTES))
        values = [struct.pack("<i", n) for n in (0, -1, 1 << 30)] + [b"\xff\x7f", b"\xf0\x7f", b"\xe0\x7f"]
    else:
        columns = {
            "RA_SUB": np.ones(4),
            "DEC_SUB": np.ones(4),
            "INDEXVAL": np.ones(4),
            "DAT_SCL": np.ones((4, 16)),
        }
        head = {"BE_DELAY": 0, "CHAN_DM": 0, "BMAJ": 0, "EQUINOX": 2000}
        keys = {"NSUBOFFS": 0, "NSTOT": 0, "SIGNINT": 0, "ZERO_OFF": 0, "TZERO1": 0, "TSCAL2": 1, "TSCAL7": 1}
        raw = write_psrfits(path, CODES, columns=columns, head=head, **keys).read_bytes()
        places = [at + 10 for at in range(80, len(raw) - 2880, 80) if raw[at + 8 : at + 10] == b"= "]
        values = [
            text.rjust(20) for text in (b"0", b"-1", b"1e15", b"1e30", b"1e-30", b"99999999", b"nan", b"'x'")
        ]
    random = np.random.default_rng(0)
    tracemalloc.start()
    try:
        for place in random.choice(places, 150):
            value = one_of(random, *values)
            path.write_bytes(raw[:place] + value + raw[place + len(value) :])
            try:
                stream, data, _ = read_all(kind, path)
                assert np.isfinite(data).all() and 0 < stream.samples <= 100 * len(raw)
                outcomes.add("read")
            except InputError as error:
                assert "mutant" in str(error)
                outcomes.add("refused")
        assert tracemalloc.get_traced_memory()[1] < 50e6 and outcomes == {"read", "refused"}
    finally:
        tracemalloc.stop()
