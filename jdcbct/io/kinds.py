"""The kinds of file that jdcbct writes, and which of them a file on disk is. Its name plays no part."""

import enum
import re
import zlib
from pathlib import Path

import h5py

from jdcbct.io.native import hdf5
from jdcbct.io.native.hdf5_damage import stored_format


class Kind(enum.Enum):
    """A kind of file. The value is what a message calls it."""

    SCAN = "a scan file"
    RESULT = "a result file"
    BEAM = "a beam file"
    TRUTH = "a truth file"
    SCANNER = "a scanner file"
    CHECKPOINT = "a checkpoint"
    REPORT = "the report of a reconstruction"
    COMMISSIONING_REPORT = "the report of a commissioning"
    QA_REPORT = "the report of a phantom's check"
    QA_TABLE = "the table of a phantom's check"
    PICTURE = "a picture that Matplotlib drew"
    VOLUME = "an exported volume"
    STRUCTURE_SET = "an exported structure set"
    FOREIGN = "a file that jdcbct did not write, or a damaged one"


_HDF5_FORMATS = {
    "jdcbct-scan": Kind.SCAN,
    "jdcbct-result": Kind.RESULT,
    "jdcbct-beam": Kind.BEAM,
    "jdcbct-truth": Kind.TRUTH,
    "jdcbct-scanner": Kind.SCANNER,
    "jdcbct-checkpoint": Kind.CHECKPOINT,
}

_HEADER_BYTES = 2**16
_GZIP_SIGNATURE = b"\x1f\x8b"
_PAGE = rb"<!DOCTYPE html>.*?<p>Written by jdcbct .*?"
_MHA_NRRD_TIFF_OR_NIFTI = rb"(ObjectType|NRRD|II[*+]|\x5c\x01)"
_QUANTITY = (
    rb"(relative electron density|HU at [\d.]+ keV|HU on the CT's table|proton stopping power ratio at"
    rb"|1 where the scan does not determine)"
)
# What the start of each other kind has held in every release.
_SIGNATURES = {
    Kind.REPORT: _PAGE + rb"<h2>Planes</h2>",
    Kind.COMMISSIONING_REPORT: _PAGE + rb"<h2>What was found</h2>",
    Kind.QA_REPORT: _PAGE + rb"<h2>Verdict</h2>",
    Kind.QA_TABLE: rb"(\xef\xbb\xbf)?phantom,part,measured_red,",
    Kind.PICTURE: rb"\x89PNG.*?tEXtSoftwareMatplotlib",
    Kind.VOLUME: _MHA_NRRD_TIFF_OR_NIFTI + rb".*?" + _QUANTITY,
    Kind.STRUCTURE_SET: rb"DICM.*?RTSTRUCT\x08p\x06jdcbct",  # the modality, and next the manufacturer
}


def _header_of(path: Path) -> bytes:
    """The file's first bytes, unpacked. They lose their zeros, so that a TIFF's UTF-16 reads as text."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header.startswith(_GZIP_SIGNATURE):
        try:
            header = zlib.decompressobj(wbits=31).decompress(header, _HEADER_BYTES)
        except zlib.error:
            return b""
    return header.replace(b"\0", b"")


def kind_of(path: Path) -> Kind:
    """The kind of the existing file at `path`."""
    if h5py.is_hdf5(path):
        return _HDF5_FORMATS.get(hdf5.text(stored_format(path)), Kind.FOREIGN)
    header = _header_of(path)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, header, re.DOTALL):
            return kind
    return Kind.FOREIGN
