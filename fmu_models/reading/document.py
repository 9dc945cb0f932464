"""An FMU's XML: parsed without entities, held against the schema, and read by FMPy."""

import io
import threading
import zipfile
from pathlib import Path
from typing import Any

import fmpy
from fmpy.model_description import ModelDescription
from lxml import etree

from fmu_models.reading.archive import Archive
from fmu_models.reading.mending import mend
from neuralpi.common.errors import InputError

DESCRIPTION = "modelDescription.xml"
_BUILD = "sources/buildDescription.xml"
_MAX_XML_MB = 256
_SCHEMA_LOCK = threading.Lock()
"""libxml2 sets up its built-in types on first use, and two threads at once spoil them."""


def read_document(archive: Archive) -> tuple[ModelDescription, list[str]]:
    """What FMPy reads in the model description, and the faults that were forgiven."""
    faults: list[str] = []
    root = parse_xml(archive, DESCRIPTION, faults)
    version = _major_version(archive.file, root)
    faults += _schema_faults(root, version)
    mend(root, version, faults)
    mended = io.BytesIO()
    with zipfile.ZipFile(mended, "w") as zipped:
        zipped.writestr(DESCRIPTION, etree.tostring(root))
        if version == 3 and _BUILD in archive.entries:
            build = parse_xml(archive, _BUILD, faults)
            build.set("fmiVersion", "3.0")
            zipped.writestr(_BUILD, etree.tostring(build))
    try:
        return fmpy.read_model_description(mended, validate=False), faults
    except Exception as error:  # FMPy raises whatever a malformed description happens to cause
        raise unusable(archive.file, faults[0] if faults else repr(error)) from None


def unusable(file: Path, cause: str) -> InputError:
    cause = " ".join(cause.split()).rstrip(".")
    return InputError(f"{file}: {DESCRIPTION} cannot be used ({cause}). Export the FMU again.")


def parse_xml(archive: Archive, name: str, faults: list[str]) -> Any:
    """The root element. What had to be forgiven is added to `faults`."""
    if name not in archive.entries:
        nested = [entry for entry in archive.entries if entry.endswith(f"/{name}")]
        remedy = f"Zip what is in the folder of {nested[0]}, not the folder." if nested else ""
        raise InputError(f"{archive.file} has no {name} at its top. {remedy or 'Give an FMU.'}")
    if archive.entries[name].file_size > _MAX_XML_MB * 2**20:
        raise InputError(
            f"{archive.file}: {name} is larger than the limit of {_MAX_XML_MB} MB. "
            "Export the FMU without its internal variables."
        )
    text = archive.read(name).lstrip(b" \t\r\n")
    entities = InputError(
        f"{archive.file}: {name} declares XML entities, which can expand without bound or read "
        "other files. Do not use this file; export the FMU again."
    )
    if b"<!ENTITY" in text.replace(b"\0", b""):
        raise entities
    errors = []
    # Some exporters declare UTF-8 and write the Windows code page.
    for encoding in (None, "windows-1252"):
        parser = etree.XMLParser(
            encoding=encoding, resolve_entities=False, remove_comments=True, remove_pis=True
        )
        try:
            root = etree.fromstring(text, parser)
        except etree.XMLSyntaxError as error:
            errors.append(" ".join(error.msg.split()))
            continue
        declarations = root.getroottree().docinfo.internalDTD
        if declarations is not None and declarations.entities():
            raise entities
        if errors:
            faults.append(f"{name} is not in the encoding that it declares")
        return root
    raise InputError(
        f"{archive.file}: {name} is not well-formed XML ({errors[0]}). Export the FMU again."
    )


def _major_version(file: Path, root: Any) -> int:
    version = root.get("fmiVersion", "").strip()
    major = version.partition(".")[0]
    if major not in ("2", "3"):
        found = f"is an FMI {version} FMU" if version else "states no FMI version"
        raise InputError(f"{file} {found}. Export it again as FMI 2.0 or 3.0.")
    return int(major)


def _schema_faults(root: Any, version: int) -> list[str]:
    folder = Path(fmpy.__file__).with_name("schema") / f"fmi{version}"
    with _SCHEMA_LOCK:
        schema = etree.XMLSchema(file=str(folder / f"fmi{version}ModelDescription.xsd"))
    schema.validate(root)
    return [f"line {entry.line}: {entry.message}" for entry in schema.error_log]
