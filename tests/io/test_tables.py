import numpy as np
import pytest

from dtmp_torch._support.files import read_text
from dtmp_torch.io.readings import tables


def read_table(path, widths):
    rows = tables.read_table(read_text(path).splitlines(), path.name, widths, None, None, live=False).rows
    return np.array([row for row in rows if not (row == tables.BLANK).all()])


VALUES = [[1.5, 2000, -3], [4, 5.25, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2000,-3\n4,5.25,6",
        "Run 7, 3 May\n\na,b,c\r\n1.5, 2e3 ,-3\r\n\r\n4,5.25,6\r\n,,\r\n",
        "sep=;\n1,5;2000;-3;\n4;5,25;6;\n",
        "# volts\n1,5\t2.000\t-3\n4\t5,25\t6",
        '"1,5","2000","-3"\n"4","5,25","6"',
        '1.5,"2,000",-3\n4,5.25,6',
        ",0,1,2\n0,1.5,2000,-3\n1,4,5.25,6",
        "Report,,\na,b,c\n-,-,-\n1.5,2000,-3\n4,5.25,6",
        "p1,p2,p10\n\uff11\uff0e\uff15,2000,-3\n4,5.25,6",
        "  1.5  2000  -3\n  4  5.25  6",
        "reading\n1,5\n2000\n-3\n4\n5,25\n6",
        "i,reading\n1,1.5\n2,2000\n3,-3\n4,4\n5,5.25\n6,6",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_text(text, encoding)
    assert read_table(tmp_path / "a.csv", (3,)).reshape(2, 3).tolist() == VALUES


def test_gaps_become_nan(tmp_path):
    (tmp_path / "a.csv").write_text("7,,3\n#DIV/0!,5,6", "utf-8")
    assert np.isnan(read_table(tmp_path / "a.csv", (3,))).tolist() == [[False, True, False], [True, False, False]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("7,2,3\n4,5\n1,8,2", "line 2 .* 2 values"),
        ("7,2,3\n4,x,6", "line 2 .* 'x'"),
        ("7,2,3\nRun 2\n4,5,6", "line 2 .* 'run 2'"),
        ("p1,p10,p2\n7,2,3\n4,5,6", "out of order"),
        ("1,234;999;2,001", "--decimal"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "a.csv", (3,))
