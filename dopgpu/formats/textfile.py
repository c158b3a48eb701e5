"""The one place that finds, opens and replaces files."""

import codecs
import collections
import contextlib
import glob
import io
import itertools
import os
import re
import secrets
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from dopgpu.errors import DopError, unreadable, warn
from dopgpu.formats.encoding import (
    ASK_FOR_ENCODING,
    LineGuesser,
    declared_encoding,
    known_encoding,
    marked_encoding,
    wide_encoding,
)

Source = str | os.PathLike[str]  # a path, or "-" for standard input

_CHUNK_BYTES = 1 << 16
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_ARCHIVES = re.compile(rb"PK\x03\x04|BZh[1-9]1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]")
_DOCUMENTATION = re.compile(r"(?i)(readme|licen[cs]e|copying|changelog|citation)([._-].*)?|thumbs\.db|desktop\.ini")
_OPEN_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/[^/]+)/fd/\d+")

_partial_files: set[Path] = set()  # those that `atomic_write` is writing

# Undecodable bytes become a lone surrogate, which no text holds, so that the error can name their line.
_UNDECODABLE = "\udcff"
codecs.register_error("dopgpu-mark", lambda error: (_UNDECODABLE, getattr(error, "end", 0)))


def source_name(source: Source) -> str:
    """What messages call a file."""
    if not isinstance(source, str | os.PathLike):
        raise DopError(f"expected a path, not {type(source).__name__}")
    return "<stdin>" if source == "-" else os.fspath(source)


def read_lines(
    source: Source, encoding: str | None = None, on_guess: Callable[[DopError], None] = warn
) -> Iterator[str]:
    """Yield the lines of a text file as they arrive, without their ends. Only LF, CRLF and CR end a line.

    Gzip and byte-order marks are recognized. Otherwise the text is in `encoding`, or without one in UTF-8 or,
    with a warning that goes to `on_guess`, in Latin-1.
    """
    name = source_name(source)
    encoding = None if encoding is None else known_encoding(encoding)
    try:
        with _open_binary(source) as stream:
            yield from _decoded_lines(iter(lambda: stream.read1(_CHUNK_BYTES), b""), encoding, name, on_guess)
    except OSError as error:
        raise unreadable(error, name) from None
    except zlib.error:
        raise DopError("the gzip data is damaged or cut short", name) from None
    except UnicodeError as error:
        raise DopError(f"cannot decode: {error}", name) from None


def unless_utf8(source: Source, encoding: str | None) -> str | None:
    """The encoding for a file that goes with a treebank in `encoding`, but may be UTF-8, as our own output is."""
    if encoding is None or not os.path.isfile(source):  # a pipe cannot be read twice
        return None
    try:
        collections.deque(read_lines(source, "utf-8"), maxlen=0)
    except DopError:
        return encoding
    return None


def _open_binary(source: Source) -> contextlib.AbstractContextManager[Any]:
    if source != "-":
        if "\0" in os.fspath(source):
            raise OSError("the name contains a zero byte")
        return open(os.path.expanduser(source), "rb")
    if sys.stdin is None:
        raise OSError("standard input is closed")
    if not hasattr(sys.stdin, "buffer"):  # notebooks and tests replace it by a text stream
        return io.BytesIO(codecs.BOM_UTF8 + sys.stdin.read().encode())
    return contextlib.nullcontext(sys.stdin.buffer)


def _peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to recognize a format, without waiting beyond a typed line; and all the chunks again."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or b"\n" in head:
            break
    return head, itertools.chain([head], chunks)


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    member = zlib.decompressobj(wbits=31)
    for chunk in chunks:
        while chunk := chunk.lstrip(b"\0") if member.eof else chunk:
            if member.eof:  # concatenated gzip files are one gzip file
                member = zlib.decompressobj(wbits=31)
            yield member.decompress(chunk, _CHUNK_BYTES)
            chunk = member.unused_data if member.eof else member.unconsumed_tail
    if not member.eof:
        raise zlib.error


def _decoded_lines(
    chunks: Iterator[bytes], encoding: str | None, name: str, on_guess: Callable[[DopError], None]
) -> Iterator[str]:
    head, chunks = _peek(chunks)
    if head.startswith(_GZIP_MAGIC):
        head, chunks = _peek(_gunzip(chunks))
    if _OTHER_ARCHIVES.match(head):
        raise DopError("this is an archive, not text; unpack it first (only gzip is read directly)", name)
    if encoding in ("utf-16", "utf-32"):  # these names leave the byte order open
        encoding = wide_encoding(head) or f"{encoding}-le"
    marked = marked_encoding(head)
    encoding = marked or encoding or wide_encoding(head)
    guesser = LineGuesser(name, declared_encoding(head), on_guess)
    # Latin-1 maps bytes to characters one to one, which leaves the choice of an encoding to each line.
    for number, line in enumerate(_split_lines(chunks, encoding or "latin-1"), 1):
        if "\0" in line:
            raise DopError(f"a zero byte, so this is not text; if it is, {ASK_FOR_ENCODING}", name, number)
        if not line.isascii():
            if encoding is None:
                line = guesser.decode(line.encode("latin-1"), number)
            elif _UNDECODABLE in line:
                advice = "which its byte-order mark declares" if marked else "check --encoding"
                raise DopError(f"the text is not valid {encoding} ({advice})", name, number)
            line = line.replace("\ufeff", "")  # concatenated files keep their marks
        yield line


def _split_lines(chunks: Iterator[bytes], encoding: str) -> Iterator[str]:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("dopgpu-mark"), translate=True)
    unfinished: list[str] = []
    for chunk in itertools.chain(chunks, [None]):
        *lines, rest = decoder.decode(chunk or b"", final=chunk is None).split("\n")
        if lines:
            lines[0] = "".join(unfinished) + lines[0]
            unfinished.clear()
            yield from lines
        unfinished.append(rest)
    last = "".join(unfinished).removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if last not in ("", "\ufeff"):
        yield last


def expand_paths(sources: Source | Iterable[Source]) -> list[str]:
    """List the files that paths, folders and glob patterns name: sources in order, each one's files sorted."""
    if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable):
        sources = [sources]
    paths = []
    for source in sources:
        name = source_name(source)
        path = os.path.expanduser(source)
        if source == "-" or (os.path.exists(path) and not os.path.isdir(path)):
            paths.append("./-" if path == "-" != source else path)
        elif os.path.isdir(path):
            paths += _data_files(_walk_folder(path), name)
        elif re.search(r"[*?[]", path) and "\0" not in path:
            matches = glob.glob(path, recursive=True)
            found = {file for match in matches for file in (_walk_folder(match) if os.path.isdir(match) else [match])}
            if not found:
                raise DopError("no file matches this pattern", name)
            paths += _data_files(found, name)
        else:
            raise DopError("no such file or folder", name)
    if not paths:
        raise DopError("no input file was given")
    return paths


def _walk_folder(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise DopError(f"cannot read: {error.strerror}", error.filename)

    visited = set()
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.realpath(parent)
        if real in visited:  # a link back into the folder
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        yield from (os.path.join(parent, name) for name in files)


def _data_files(found: Iterable[str], source: str) -> list[str]:
    files = []
    for path in sorted(found):
        name = os.path.basename(path)
        if not (name.startswith(".") or name.endswith("~") or _DOCUMENTATION.fullmatch(name)):
            files.append(path)
        elif _starts_like_a_tree(path):
            warn(f"{path}: skipped for its name; to read it, name it by itself")
    if not files:
        raise DopError("no data files here", source)
    return files


def _starts_like_a_tree(path: str) -> bool:
    with contextlib.suppress(DopError):
        if os.path.isfile(path):
            return any(re.match(r"\s*\(\s*[^\s()]*\s*(\(|$)", line) for line in read_lines(path, "latin-1"))
    return False


def file_checksum(path: Source) -> int | None:
    """None for what cannot be read twice, such as a pipe or standard input."""
    name = os.path.expanduser(path)
    if path == "-" or not os.path.isfile(name):
        return None
    checksum = 0
    with open(name, "rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def is_stream(path: str) -> bool:
    """Whether `path` is a device, a pipe or an open descriptor, which can be written to but not replaced."""
    if _OPEN_DESCRIPTOR.fullmatch(os.path.abspath(path)):
        return True
    return os.path.exists(path) and not os.path.isfile(path)


def discard_partial_files() -> None:
    """For a process that ends without leaving its `atomic_write` blocks."""
    for path in list(_partial_files):
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_write(path: Source) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block has finished, and vanishes if it does not.

    A symbolic link is followed. Devices and pipes, such as /dev/stdout, cannot be replaced and are written directly.
    """
    name = os.path.expanduser(path)
    try:
        if is_stream(name):
            with open(name, "ab") as stream:  # appending respects a shell's ">>"
                yield stream
        elif not os.path.basename(name):
            raise OSError("a file name is needed")
        else:
            with _replacement(Path(os.path.realpath(name))) as stream:
                yield stream
    except BrokenPipeError:
        raise  # the reader has left, which callers do not count as a failure
    except OSError as error:
        raise DopError(f"cannot write: {error.strerror or error}", path) from None


@contextlib.contextmanager
def _replacement(target: Path) -> Iterator[Any]:
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("the file is read-only")
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    _partial_files.add(temporary)
    try:
        with open(temporary, "xb") as stream:
            with contextlib.suppress(OSError):  # a new file, or a file system without permissions
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        _partial_files.discard(temporary)
