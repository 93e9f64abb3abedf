"""The reader of workbooks, with inputs to start from. A sheet's XML is zipped here, so its checksums hold."""

import io
import tempfile
import zipfile
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import openpyxl

from testbed.errors import InputError
from testbed.inputs.workbook import read_workbook

SHEET = "xl/worksheets/sheet1.xml"
ODS_PARTS = {"mimetype": b"application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": b"<manifest/>"}
ODS_CONTENT = (
    b'<office:document-content><table:table table:name="t"><table:table-row table:number-rows-repeated="2">'
    b'<table:table-cell office:value-type="float" office:value="2.5" table:number-columns-repeated="2"/>'
    b'<table:table-cell office:value-type="date" office:date-value="2024-05-01T01:02:03"/>'
    b'<table:table-cell office:value-type="time" office:time-value="PT01H00M01S"/>'
    b'<table:table-cell office:value-type="string"><text:p>a</text:p></table:table-cell>'
    b"</table:table-row></table:table></office:document-content>"
)


def zipped(parts):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


@cache
def _xlsx_parts():
    book = openpyxl.Workbook()
    book.active.append(["video", 2.5, True, "#N/A", datetime(2024, 5, 1, 1, 2, 3), timedelta(hours=25)])
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "theme" not in name}


def _read(data):
    if data.startswith(b"<worksheet"):
        data = zipped(_xlsx_parts() | {SHEET: data})
    elif data.startswith(b"<office"):
        data = zipped(ODS_PARTS | {"content.xml": data})
    with tempfile.NamedTemporaryFile() as file, suppress(InputError):
        file.write(data)
        file.flush()
        read_workbook(Path(file.name), 10**6)


def _seeds():
    return [_xlsx_parts()[SHEET], ODS_CONTENT, zipped(_xlsx_parts())]


TARGETS = {"workbook": (_read, _seeds)}
