import pytest

from dstec.errors import FileRefusedError
from dstec.formats.ionosphere.sites import KnownSite, parse_sites

TABLES = [
    "Station;Latitude;Longitude\nTotal Bay;-66.7;140\nTotal;-66.7;140\n",
    "Station;Latitude (°);Longitude [deg]\nTotal Bay;-66,7;140\n;TOTAL: 1;\n",
    'Site Name,"Lat.",Long\n"Total Bay",66.7° S,140 E\nGrand total,,\n',
    "Station\tName\tLat_deg\tLng\nTOTB\tTotal Bay\t-66.7\t140\nStation\tName\tLat_deg\tLng\n",
]


@pytest.mark.parametrize("text", TABLES)
def test_a_table_is_read_as_a_spreadsheet_saves_it_and_a_total_is_no_site(text):
    assert parse_sites("s", text) == [KnownSite("Total Bay", -66.7, 140, 0)]


@pytest.mark.parametrize("row", ["A,37,75,-25,66", "A,nan,1", "A,-5 S,1", "A,5 E,1", ",1,2"])
def test_a_row_whose_place_is_in_doubt_is_refused(row):
    with pytest.raises(FileRefusedError, match="s: line 2"):
        parse_sites("s", f"name,lat,lon\n{row}\n")
