"""The lines of a text file of any size, plain or gzip, however it was saved."""

import gzip
import io
import zlib
from collections.abc import Generator
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay.files.text import detect_encoding

MAX_LINE = 1 << 20

_GZIP = b"\x1f\x8b"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_lines(path: Path) -> Generator[str, None, None]:
    """Bytes that are not Unicode become U+FFFD, since in a title or a remark they do no harm."""
    try:
        with path.open("rb") as file:
            data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            start = data.peek(4)
            if start.startswith(_WORKBOOKS):
                raise InputError(f"{path}: is a workbook or a zip archive; save the sheet as CSV")
            with io.TextIOWrapper(data, detect_encoding(start), errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
                    if len(line) == MAX_LINE:
                        raise InputError(
                            f"{path}: line {number} is over {MAX_LINE:,} characters long; "
                            "give a K7 or CSV file with one measurement on each line"
                        )
                    yield line
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short; copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
