"""From a file to libSBML's document. libSBML is given only text that was screened here, and never a path."""

import codecs
import os
import re
from xml.parsers import expat

import libsbml

from .numbers import number_problem

MOST_BYTES, MOST_ELEMENTS, MOST_DEPTH, MOST_ARGUMENTS = 2**25, 500_000, 128, 2_000
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh")
_FIRST_BYTES = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
    "utf-16-le": (b"<\x00",),
    "utf-16-be": (b"\x00<",),
}
_MATHML = "http://www.w3.org/1998/Math/MathML "
_DECLARATION = re.compile(r"[\s\ufeff]*(?:<\?xml\s[^>]*\?>)?")


def place_of(element: libsbml.SBase, name: str | None = None) -> str:
    """Its line, its tag, and its id unless another name is given."""
    name = element.getId() or element.getName() or element.getMetaId() if name is None else name
    return f"line {element.getLine()}, <{element.getElementName()}>" + (f" {name!r}" if name else "")


def _read_bytes(path: str | os.PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"the file cannot be read ({error.strerror}); check the path") from None
    if len(data) > MOST_BYTES:
        raise ValueError(f"the file is over the size limit of {MOST_BYTES // 2**20} MiB; remove notes and annotations")
    if data.startswith(_ARCHIVES):
        raise ValueError("this is an archive; unpack it, and give the SBML file in it")
    return data


def _decode(data: bytes) -> str:
    """The text, on the same lines, under a declaration of UTF-8, so that both parsers read the same."""
    declared = re.match(rb"\s*<\?xml\s[^>]*?encoding\s*=\s*[\"']([\w.-]+)", data[:1024])
    encoding = next((name for name, first in _FIRST_BYTES.items() if data.startswith(first)), None)
    encoding = encoding or (declared[1].decode() if declared else "utf-8")
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise ValueError(f"line {line}: this cannot be read as {encoding}; save the file as UTF-8") from None
    return _DECLARATION.sub(lambda old: '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * old[0].count("\n"), text, 1)


class _Screen:
    """Refuses what could make libSBML open another file, exhaust its stack or the memory, or misread a number."""

    def __init__(self, text: str) -> None:
        self._children, self._elements = [0], 0
        self._tags: list[str] = []
        self._number: tuple[dict[str, str], list[str]] | None = None
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler, parser.StartElementHandler = self._doctype, self._start
        parser.EndElementHandler, parser.CharacterDataHandler = self._end, self._text
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"line {error.lineno}: this is not well-formed XML ({expat.ErrorString(error.code)}); give a whole "
                "SBML file"
            ) from None

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"line {self._parser.CurrentLineNumber}: {problem}")

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE can declare an entity or an outside reference, and none is followed; remove it")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if self._elements == 0:
            self._check_root(name.rpartition(" ")[2], attributes)
        if name == "http://www.w3.org/2001/XInclude include":
            raise self._error("<include> is an outside reference, and none is followed; put its text in its place")
        self._follow_number(name.rpartition(" ")[2], attributes)
        self._elements += 1
        self._children[-1] += 1
        self._children.append(0)
        if len(self._children) > MOST_DEPTH + 1:
            raise self._error(f"the nesting passes the depth limit of {MOST_DEPTH}; move parts of a formula to rules")
        if self._elements > MOST_ELEMENTS:
            raise self._error(f"the file passes the limit of {MOST_ELEMENTS:,} elements; remove notes and annotations")

    def _follow_number(self, tag: str, attributes: dict[str, str]) -> None:
        if self._number is not None:
            if tag != "sep":
                raise self._error(f"a number has <{tag}> in it, and cannot be read whole; remove that")
            self._number[1].append("")
        elif tag == "cn" and not {"notes", "annotation", "annotation-xml"}.intersection(self._tags):
            self._number = attributes, [""]
        self._tags.append(tag)

    def _text(self, text: str) -> None:
        if self._number is not None:
            self._number[1][-1] += text

    def _end(self, name: str) -> None:
        if self._tags.pop() == "cn" and self._number is not None:
            problem, self._number = number_problem(*self._number), None
            if problem:
                raise self._error(problem)
        if self._children.pop() > MOST_ARGUMENTS + 1 and name.startswith(_MATHML):
            raise self._error(f"an operator passes the limit of {MOST_ARGUMENTS:,} arguments; move some to rules")

    def _check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self._error(f"the file begins with <{tag}>, not <sbml>; export the model as SBML")
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            raise self._error(f"<sbml> has Level {level or 'unstated'}; convert the file to Level 2 or 3")
        for attribute, value in attributes.items():
            if attribute.endswith(" required") and value.strip() not in ("false", "0"):
                address = attribute.removesuffix(" required")
                package = re.sub(r".*/([^/]+)/version\d+$", r"\1", address)
                raise self._error(
                    f"<sbml> requires the package {package!r}, which is not supported; flatten the model, or export "
                    "it as core SBML"
                )


def read_document(path: str | os.PathLike) -> libsbml.SBMLDocument:
    text = _decode(_read_bytes(path))
    _Screen(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise ValueError(
                f"line {error.getLine()}: this is not valid SBML ({error.getShortMessage()}: {detail}); correct it"
            )
    if document.getModel() is None:
        raise ValueError("<sbml> holds no <model>; export the model again")
    return document
