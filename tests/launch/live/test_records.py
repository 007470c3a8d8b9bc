import numpy as np
import pytest
from pymseed import MS3Record

from launch.live.records import diagnose, read_record
from nodes.miniseed import encode_miniseed, encode_text

NEW_YEAR = 1_483_228_800 * 10**9
SAMPLES = np.random.default_rng(0).integers(-99, 99, 300).astype(float)


def record(start_ns=NEW_YEAR, **patches):
    data = bytearray(encode_miniseed("XX.A..Z", start_ns, 100.0, SAMPLES, True))
    for at, new in patches.items():
        data[int(at[2:]) : int(at[2:]) + len(new)] = new
    return bytes(data)


def test_no_flipped_bit_in_compressed_samples_passes_as_other_samples():
    for at in range(64, 512):
        found = read_record(record(**{f"at{at}": bytes([record()[at] ^ 1 << at % 8])}))
        assert found is None or np.array_equal(found.samples, SAMPLES)


def test_whatever_a_header_holds_it_is_read_or_diagnosed():
    rng = np.random.default_rng(0)
    for at in rng.integers(0, 64, 1500):
        payload = record(**{f"at{at}": rng.bytes(2)})[: rng.choice([512, 512, 40])]
        assert (read_record(payload) or diagnose(payload)).id.count(".") == 3


@pytest.mark.parametrize(
    "payload, fault, name",
    [
        (b"", "unreadable", "..."),
        (record(at24=b"\x63"), "unreadable", "XX.A..Z"),
        (record(at30=b"\0\7"), "damaged", "XX.A..Z"),
        (encode_text("XX.A..LOG", 0, b"GPS locked")[0], "text", "XX.A..LOG"),
    ],
    ids=range(4),
)
def test_an_unusable_record_is_put_down_to_its_station(payload, fault, name):
    assert read_record(payload) is None
    assert (diagnose(payload).fault, diagnose(payload).id) == (fault, name)


def test_a_fraction_that_was_rounded_up_to_a_second_is_read():
    found = read_record(record(at28=(10_000).to_bytes(2)))
    assert (found.id, found.start_ns, found.plain) == ("XX.A..Z", NEW_YEAR + 10**9, False)


@pytest.mark.parametrize(
    "start, patches, begins, kept",
    [
        (-0.5, {"at26": b"\x3c"}, 0.0, np.r_[50:300]),
        (-1.5, {"at36": b"\x10"}, -1.5, np.r_[:150, 250:300]),
        (-9.0, {"at36": b"\x10"}, -9.0, np.r_[:300]),
    ],
)
def test_a_leap_second_is_cut_out(start, patches, begins, kept):
    found = read_record(record(NEW_YEAR + round(start * 1e9), **patches))
    assert found.start_ns == NEW_YEAR + begins * 1e9 and found.leap == (len(kept) < 300)
    np.testing.assert_array_equal(found.samples, SAMPLES[kept])


def test_version_3_has_a_checksum_and_flags_of_its_own():
    template = MS3Record(4096, 3)
    template.sourceid, template.samprate, template.flags = "FDSN:XX_LONGNAME__H_H_Z", 100, 2
    template.starttime = NEW_YEAR
    template.extra = '{"FDSN": {"Time": {"Quality": 80}, "Flags": {"DigitizerClipping": true}}}'
    payload = bytes(next(template.generate(SAMPLES.astype(np.int32), "i")))
    assert read_record(payload).quality == (0x82, 80)
    damaged = payload[:-1] + b"\x55"
    assert read_record(damaged) is None
    assert (diagnose(damaged).fault, diagnose(damaged).id) == ("damaged", "XX.LONGNAME..HHZ")
