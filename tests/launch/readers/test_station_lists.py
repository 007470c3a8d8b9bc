"""What the headings and cells of a station list mean."""

import numpy as np
import openpyxl
import pytest
from obspy.geodetics import gps2dist_azimuth


@pytest.fixture
def placed(trace, save, read):
    """The recording of stations A and B, with this list."""
    array = save("a.mseed", [trace([1, 2], f"NN.{code}..Z") for code in "AB"])
    return lambda text, **keys: read(array, stations=save("s.csv", text), **keys)


def step(recording):
    return (recording.positions[1] - recording.positions[0]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{headings}\nA,423974,5205649\nB,424004,5205609\n"
            for headings in (
                "Station,UTM_Easting,UTM_Northing",
                "Station,E,N",
                "Channel,X,Y",
                "Geophone,UTME,UTMN",
                "name,Easting (UTM 32N),Northing (UTM 32N)",
                "StationName,X_coord,Y_coord",
                "station,x,y\n,m,m",
            )
        ),
        "station,x,y\n-,km,km\nA,1,1\nB,1.03,0.96\n",
        "station,x,y,units\nA,0,0,cm\nB,3000,-4000,cm\n",
        "station,Westing,Southing\nA,0,0\nB,-30,40\n",
        "station,x (m W),y_km\nA,0,0\nB,-30,-0.04\n",
        "N,station,x error,x,y\n1,A,9,0,0\n2,B,9,30,-40\n",
    ],
)
def test_metres(placed, text):
    assert step(placed(text)) == pytest.approx([30, -40])


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon\nA,-33.5,-70.25\nB,-33.51,-70.2\n",
        "station,Latitude S,Longitude W\nA,33.5,70.25\nB,33.51,70.2\n",
        "station,South latitude,lon_degrees_west\nA,33.5,70.25\nB,33.51,70.2\n",
        "station,Lat (°S),Lon (°W)\nA,-33.5,70.25 W\nB,-33.51,70.2 W\n",
        "station,lat,lon\n,deg S,deg W\nA,33.5,70.25\nB,33.51,70.2\n",
        "station,lat,N/S,lon,E/W\nA,33.5,S,70.25,W\nB,33.51,S,70.2,W\n",
        "station,lat,lat_dir,lon,lon_dir\nA,33.5,S,70.25,W\nB,33.51,S,70.2,W\n",
        "station,lat,lon\nA,33°30'00\"S,70°15'00\"W\nB,33°30'36\"S,70°12'00\"W\n",
        "station,lat,lon\nA,S33 30.0,W070 15.0\nB,S33 30.6,W070 12.0\n",
        "station;lat;lon\nA;-33:30:00,0;-70:15:00,0\nB;-33:30:36,0;-70:12:00,0\n",
        "station,lat_deg,lat_min,lon_deg,lon_min\nA,-33,30,-70,15\nB,-33,30.6,-70,12\n",
        "station,lat (ddmm),lon (dddmm)\nA,-3330.0,-7015.0\nB,-3330.6,-7012.0\n",
        "station,x (deg),y (deg)\nA,-70.25,-33.5\nB,-70.2,-33.51\n",
        "X,Y,name\n-70.250001,-33.5,A\n-70.2,-33.51,B\n",
        "#Network|Station|Latitude|Longitude|StartTime|EndTime\nNN|A|0|0|2010-01-01|2019-12-31\n"
        "NN|A|-33.5|-70.25|2020-01-01T00:00:00|\nNN|B|-33.51|-70.2|2015-01-01T00:00:00|\n",
        "#Network|Station|Location|Channel|Latitude|Longitude\nNN|A||E|0|0\n"
        "NN|A|--|Z|-33.5|-70.25\nNN|B||Z|-33.51|-70.2\n",
    ],
)
def test_degrees(placed, text):
    distance, azimuth, _ = gps2dist_azimuth(-33.5, -70.25, -33.51, -70.2)
    expected = distance * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    assert step(placed(text)) == pytest.approx(expected, abs=2)


def test_x_and_y_that_could_be_degrees_are_noted(placed):
    text = "X,Y,name\n8.0,47.0,A\n9.5,47.5,B\n"
    assert "source.coordinates" in placed(text).notes[0]
    assert np.hypot(*step(placed(text, coordinates="degrees"))) == pytest.approx(126_400, rel=0.01)
    assert not placed(text, coordinates="metres").notes
    assert not placed("station,x,y\nA,0,0\nB,5,2.5\n").notes


@pytest.mark.parametrize("zones", [("31N", "32N"), ("31M", "32M"), ("31", "32")])
def test_stations_in_two_utm_zones_face_each_other(placed, zones):
    # On the equator a zone's edge is at 833,978.6 m, or 166,021.4 m, where the scale is 1.00098.
    north = 10_000_000 if "M" in zones[0] else 0
    text = f"station,E,N,Zone\nA,833878.6,{north},{zones[0]}\nB,166121.4,{north},{zones[1]}\n"
    assert step(placed(text)) == pytest.approx([200 / 1.00098, 0], abs=0.2)


def test_columns_can_be_named_or_numbered(placed):
    for text, columns in [
        (
            "Messpunkt,Rechts,Hoch\nA,0,0\nB,30,-40\n",
            {"station": "Messpunkt", "x": "Rechts", "y": 3},
        ),
        ("0,0,A\n30,-40,B\n", {"station": 3, "x": 1, "y": 2}),
    ]:
        with pytest.raises(ValueError, match="station_columns"):
            placed(text)
        assert step(placed(text, station_columns=columns)) == [30, -40]


def test_a_workbook(placed, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Survey notes"])
    sheet = book.create_sheet()
    for row in (["Station", "x", "y", "z"], ["A", 1.234, 0, 1], ["B", 31.234, -40, 2]):
        sheet.append(row)
    book.save(path := tmp_path / "s.xlsx")
    recording = placed(path.read_bytes())
    assert step(recording) == pytest.approx([30, -40])
    assert 'left out: "z"' in recording.details[0]
