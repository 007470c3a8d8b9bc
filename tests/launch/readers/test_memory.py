"""Waveforms given as objects read as the same waveforms in a file do."""

import numpy as np
import obspy
import pytest
from numpy.testing import assert_array_equal

from launch.readers.settings import SourceSettings
from launch.readers.waveforms import recording_from
from nodes.errors import SignalError


def test_a_stream_reads_as_its_file_and_is_left_alone(trace, save, read):
    traces = [trace([1, 2, 3]), trace([7, 8], offset=0.05), trace([4, 5], "NN.B..HHZ", 0.01)]
    stream = obspy.Stream(traces).copy().merge()
    before, filed = stream.copy(), read(save("a.mseed", traces), start=0.01)
    given = recording_from(stream, SourceSettings(start=0.01))
    assert (given.channels, given.rate) == (filed.channels, filed.rate)
    assert_array_equal(given.samples, filed.samples)
    assert stream == before


def test_an_array_needs_a_rate_and_its_mask_makes_gaps():
    data = np.ma.masked_equal([[3, 1, 4, 1, 5, 9, 2, 6], [2, 7, 0, 8, 2, 8, 1, 8]], 0)
    with pytest.raises(SignalError, match=r"source\.rate"):
        recording_from(data, SourceSettings())
    recording = recording_from(data, SourceSettings(rate=5))
    assert_array_equal(recording.samples, data.astype(float).filled(np.nan))


def test_anything_else_is_refused_by_type():
    with pytest.raises(SignalError, match="not dict"):
        recording_from({}, SourceSettings())
