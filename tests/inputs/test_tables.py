import datetime

import pytest
from openpyxl import Workbook

from qlib import InputError
from qlib.inputs.tables import read_table
from qlib.inputs.workbooks import UNCALCULATED

EXPECTED = ["id", "full_name", "email"]
CLEAN = 'id,full_name,email\n007,"Müller, Zoë",z@example.org\n12,Éa,\n'
ROWS = [
    {"id": "007", "full_name": "Müller, Zoë", "email": "z@example.org"},
    {"id": "12", "full_name": "Éa", "email": ""},
]
BODY = CLEAN.partition("\n")[2]


def delimited(mark):
    return CLEAN.replace(",", mark).replace(f"Müller{mark}", "Müller,")


SAVED = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows-1252": CLEAN.encode("cp1252"),
    "two encodings": CLEAN.encode().replace("ë".encode(), b"\xeb"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "semicolons": delimited(";").encode(),
    "separator hint": f"sep=;\n{delimited(';')}".encode(),
    "unicode text": delimited("\t").encode("utf-16"),
    "spaces": delimited(", ").encode(),
    "title": f"Class list, by id,,\n\n# Exported today\n{CLEAN}".encode(),
    "blank rows": (CLEAN.replace("\n", "\n\n   \n,,\n")).encode(),
    "comment": f"{CLEAN}# that is all\n".encode(),
    "header spelling": f" ID ,Full Name,E-mail\n{BODY}".encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "short row": CLEAN.removesuffix(",\n").encode(),
    "code fence": f"```csv\n{CLEAN}```\n".encode(),
}


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, EXPECTED)


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_cells(tmp_path, form):
    assert [row.cells for row in read(tmp_path, SAVED[form]).rows] == ROWS


def test_rows_keep_their_line_numbers(tmp_path):
    table = read(tmp_path, 'Title\n\nid,Remarks\n1,"two\nlines"\n\n2,x\n')
    assert table.columns == ("id", "Remarks")
    assert [row.line for row in table.rows] == [4, 7]


def test_a_list_in_brackets_needs_no_quotes(tmp_path):
    (row,) = read(tmp_path, "id,needs,email\n1,[1,4,7],x\n").rows
    assert row.cells == {"id": "1", "needs": "[1, 4, 7]", "email": "x"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row"),
        ("1,2\n3,4\n", "no header row"),
        ("id,email\n1,a\n2,b,c\n", "line 3 has more cells"),
        ('id,email\n1,"a\n2,b\n', "line 2: a quotation mark"),
        ("id,ID\n1,2\n", "two columns are named 'id'"),
        ("id,full_name\n1,Дмитрий\n".encode("cp1251"), "line 2.*save it as UTF-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "save it as"),
        (b"PK\x03\x04 cut short", "as xlsx"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_workbook(tmp_path):
    book = Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet()
    for cells in [
        ["A title"],
        [],
        [None, "ID", "Full name", "email"],
        [None, 7, "shared", 0.1],
        [None, "012", None, "=1/3"],
        [None, 3.0, None, datetime.date(2024, 1, 3)],
    ]:
        sheet.append(cells)
    sheet["B4"].number_format = "000"
    sheet["XFD1048576"].number_format = "0.0"
    sheet.merge_cells("C4:C5")
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx", EXPECTED)
    assert [(row.line, *row.cells.values()) for row in table.rows] == [
        (4, "007", "shared", "0.1"),
        (5, "012", "shared", UNCALCULATED),
        (6, "3", "", "2024-01-03"),
    ]
