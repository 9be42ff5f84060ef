"""From a file, packed or not, to its bytes and its text, within limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

from .._errors import listing

MAX_LINE, MAX_COLUMNS, MAX_UNPACKED = 10**7, 10**5, 5 * 10**8
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_PIECE = 2**22


class _Streams(io.BytesIO):
    """A packed file's streams in turn. Python's own readers end in silence at a damaged one."""

    def __init__(self, new_unpacker: Callable[[], Any], packed: io.BytesIO) -> None:
        self.new_unpacker, self.unpacker, self.rest = new_unpacker, new_unpacker(), packed.read()

    def read(self, size: int | None = -1) -> bytes:
        while True:
            if self.unpacker.eof:
                if not (rest := self.unpacker.unused_data.lstrip(b"\0")):
                    return b""
                self.unpacker, self.rest = self.new_unpacker(), rest
            elif self.unpacker.needs_input and not self.rest:
                raise EOFError("it ends too soon")
            piece, self.rest = self.unpacker.decompress(self.rest, size), b""
            if piece:
                return bytes(piece)


_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17)": partial(_Streams, bz2.BZ2Decompressor),
    rb"\xfd7zXZ": partial(_Streams, lzma.LZMADecompressor),
}
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_TEXT = "it is neither text nor a workbook; save it as CSV or xlsx, or give its encoding"


def _marked_encoding(head: bytes) -> str | None:
    head = head[:4000]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _pieces(file: IO[bytes], is_packed: bool) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        if is_packed and (size := size + len(piece)) > MAX_UNPACKED:
            raise ValueError(
                f"it expands to over the limit of {MAX_UNPACKED:,} bytes; extract it first"
            )
        yield piece


def _read(file: IO[bytes], encoding: str | None, is_packed: bool) -> bytes:
    """Text is checked as it comes, so that a hopeless file is not read to its end."""
    whole, since_line_end, is_text = io.BytesIO(), 0, True
    for piece in _pieces(file, is_packed):
        if not whole.tell():
            is_text = not any(re.match(mark, piece) for mark in (*_PACKINGS, ZIP, OLD_EXCEL))
            is_wide = re.search("16|32", encoding or _marked_encoding(piece) or "")
            if is_text and not is_wide and b"\0" in piece.strip(b"\0\x1a"):
                raise ValueError(_NOT_TEXT)
        elif not is_text and whole.tell() > MAX_UNPACKED:
            raise ValueError(f"it is over the limit of {MAX_UNPACKED:,} bytes for a packed file")
        if (last := piece.rfind(b"\n")) < 0:
            last = piece.rfind(b"\r")
        since_line_end += len(piece) if last < 0 else re.search(b"[\r\n]", piece).start()  # type: ignore[union-attr]
        if is_text and since_line_end > MAX_LINE:
            raise ValueError(f"it has a line over the limit of {MAX_LINE:,} bytes, and so no table")
        since_line_end = since_line_end if last < 0 else len(piece) - last
        whole.write(piece)
    return whole.getvalue()


def _from_zip(raw: bytes, encoding: str | None) -> bytes | None:
    """Its one file; or None for a workbook, whose size is checked."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):  # most likely a workbook that was cut short
        return None
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise ValueError(f"it expands to over the limit of {MAX_UNPACKED:,} bytes")
        if "[Content_Types].xml" in names or "content.xml" in names:
            return None
        if len(names) != 1:
            raise ValueError(
                f"it is a zip of {len(names)} files ({listing(names, 5)}); extract one"
            )
        with archive.open(names[0]) as member:
            return _read(member, encoding, is_packed=True)


def contents(file: IO[bytes], encoding: str | None) -> bytes:
    """The bytes of a text or a workbook, out of any one packing."""
    raw = _read(file, encoding, is_packed=False)
    try:
        for mark, unpack in _PACKINGS.items():
            if re.match(mark, raw):
                with unpack(io.BytesIO(raw)) as packed:
                    raw = _read(packed, encoding, is_packed=True)
                break
        if raw.startswith(ZIP) and (inner := _from_zip(raw, encoding)) is not None:
            raw = inner
            if raw.startswith(ZIP) and _from_zip(raw, encoding) is not None:
                raise ValueError("it is a zip within a zip; extract it first")
    except _DAMAGE as error:
        cause = "it does not unpack" if isinstance(error, zlib.error) else error
        raise ValueError(
            f"it is a damaged archive or workbook ({cause}); copy or save it again"
        ) from None
    return raw


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. Numbers read the same in any code page."""
    encoding = encoding or _marked_encoding(raw)
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(name)
        except (UnicodeError, LookupError) as error:
            if encoding:
                raise ValueError(f"it is not {name} text ({error}); give its encoding") from None
        else:
            break
    text = text.strip("\ufeff\x1a\0")
    if "\0" in text:
        raise ValueError(_NOT_TEXT)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\f", "") if "\f" in text else text, name
