import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.core.inventory import Inventory, Network, Station


@pytest.fixture
def array(trace, save):
    return save("a.mseed", [trace([1, 2], f"NN.{code}..Z") for code in ("007", "NA")])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "station,x,y\nNA,3,-4\n007,0.5,1200\n7,9,9\n",
        "Café survey;;\r\n;;\r\nY;Station;X\r\n1.200,0;007;0,5\r\n;;\r\n-4;NA;3\r\n",
        "sep=;\nCode;Easting (km);Northing [m]\n'007;0.0005;1200\nna;0.003;-4\n",
        'name\tx_m\ty_m\tnote\n="007"\t0.5\t1200\t"a, b"\nNA\t3\t-4\t\n',
        "# station x y\n007   0.5  1200\nNA    3    -4\n",
        "network,station,x,y\nOT,007,1,1\nNN,007,0.5,1200\nNN,NA,3,-4\nNN,NA,3,-4\n",
    ],
)
def test_one_list_saved_many_ways(array, save, read, text, encoding):
    recording = read(array, stations=save("s.csv", text.encode(encoding)))
    assert recording.positions.tolist() == [[0.5, 1200], [3, -4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("station,x,y\n07,0,0\nNA,1,1\n", 'station 007 (did you mean "07"?)'),
        ("station,x,y\n007,0,0\nNA,1,1\nNA,2,1\n", '"NA" is listed twice'),
        ("station,x,y\n007,0,0\nNA,1,\n", "line 3: no y"),
        ("station,x,y\n007,0,5,1,5\n", "line 2: 5 cells under 3 headings"),
        ("station;x;y\n007;1,234;0\nNA;1;1\n", "source.decimal"),
        ("station,lat,lon\n007,-112.9,38.5\n", 'line 2: latitude "-112.9"'),
        ("station,x (furlongs),y\n007,0,0\n", "unknown unit"),
        ("station,x,x,y\n007,0,0,0\n", "two columns"),
        ("station,x,why\n007,0,0\n", "row of headings"),
        ("007,0,0\nNA,1,1\n", "row of headings"),
        ("<FDSNStationXML", "valid StationXML"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_faults_are_placed(array, save, refusal, text, cause):
    assert cause in refusal(array, stations=save("s.csv", text))


def test_a_code_page_can_be_stated(save, read, refusal):
    waves = save("w.csv", "Юг\n1\n")
    stations = save("s.csv", "station,x,y\nЮг,1,2\n".encode("cp1251"))
    assert "source.encoding" in refusal(waves, rate=1, stations=stations)
    waves = save("w.csv", "Юг\n1\n".encode("utf-8-sig"))
    assert read(waves, rate=1, stations=stations, encoding="cp1251").positions.tolist() == [[1, 2]]


@pytest.mark.parametrize("east", ["-179.995", "180.005", "179.995° W"])
def test_distances_hold_across_the_180th_meridian(array, save, read, east):
    stations = save("s.csv", f"Station,Lat,Lon\n007,0,179.995\nNA,0,{east}\n")
    west, east = read(array, stations=stations).positions
    assert east - west == pytest.approx([6_378_137 * np.radians(0.01), 0], abs=0.01)


def test_stationxml_gives_the_epoch_of_the_recording(array, save, read, tmp_path):
    moved = UTCDateTime(2019, 1, 1)
    stations = [
        Station("007", 5, 5, 0, end_date=moved),
        Station("007", 0, 0, 0, start_date=moved),
        Station("NA", 0.01, 0, 0),
    ]
    Inventory([Network("NN", stations)]).write(str(path := tmp_path / "s.xml"), "STATIONXML")
    for file in (path, save("s16.xml", path.read_text().encode("utf-16"))):
        south, north = read(array, stations=file).positions
        # A hundredth of a degree of latitude, at the equator of WGS 84.
        assert north - south == pytest.approx([0, 1105.74], abs=0.01)


def test_sac_headers_place_sensors_unless_one_lacks_them(trace, save, read):
    paths = []
    for code, header in [
        ("A", {"stla": 0, "stlo": 0}),
        ("B", {"stla": 0.01, "stlo": 0}),
        ("C", {}),
    ]:
        sensor = trace([1, 2], f"NN.{code}..Z")
        sensor.stats.sac = header
        paths.append(save(f"{code}.sac", [sensor], "SAC"))
    south, north = read(paths[:2]).positions
    assert north - south == pytest.approx([0, 1105.74], abs=0.01)
    recording = read(paths)
    assert recording.positions.tolist() == [[0, 0], [100, 0], [200, 0]]
    assert "no position for NN.C..Z" in recording.notes[-1]


def test_unnamed_traces_go_by_number(save, read):
    stations = save("s.csv", "station,x\n2,5\n1,3\n")
    recording = read(save("w.csv", "0.5,1\n2,3\n"), rate=1, stations=stations)
    assert recording.positions.tolist() == [[3, 0], [5, 0]]
