"""TIFF and PNG files. Opening one checks its header against its size and reads no pixels."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.damage import decoding
from jdcbct.io.readers.source import Stack

_PNG_TYPES = {"I;16": "u2", "I;16B": "u2", "I": "u2"} | dict.fromkeys(("L", "LA", "P", "RGB", "RGBA"), "u1")


def _grey(image: np.ndarray, path: Path) -> np.ndarray:
    if image.ndim == 2:
        return image
    if image.shape[2] >= 3 and (image[..., 1:3] != image[..., :1]).any():
        raise InputError(f"{path} is a colour picture; save the panel's grey values as plain grey images")
    return image[..., 0]


def open_png(path: Path) -> Stack:
    with decoding(path), Image.open(path, formats=["PNG"]) as image:
        mode, shape = image.mode, image.size[::-1]
    with path.open("rb") as file:
        bits = file.read(25)[-1]
        file.seek(max(0, path.stat().st_size - 1024))
        if b"IEND" not in file.read() or shape[0] * shape[1] * bits > 8 * 1100 * path.stat().st_size:
            raise InputError(f"{path} is truncated: it ends before its pixels do; copy it again")
    if mode not in _PNG_TYPES or (bits == 16 and _PNG_TYPES[mode] == "u1"):
        raise InputError(f"{path} is a {bits}-bit {mode} picture; save the projections as plain grey images")

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(path), Image.open(path) as image:
            shown = np.asarray(image.convert("RGBA") if mode == "P" else image)
            pixels = _grey(shown, path).astype(_PNG_TYPES[mode])
        yield from (pixels for _ in indices)

    return Stack(1, shape, np.dtype(_PNG_TYPES[mode]), read, (path,))


def _page_pixels(page: Any, path: Path) -> np.ndarray:
    """The values as they are stored."""
    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
        with contextlib.suppress(ImportError):
            return page.asarray()
    with Image.open(path) as image:  # LZW, which tifffile decodes only with a further package
        image.seek(page.index)
        # Pillow inverts by the tag at 8 bits, though not at 16.
        inverted = image.mode == "L" and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        return ~np.asarray(image) if inverted else np.asarray(image)


def _as_tagged(pixels: np.ndarray, page: Any, path: Path) -> np.ndarray:
    """Brightness, where the stored values count down from white or index a palette."""
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        palette = page.colormap.T
        pixels = (palette >> 8 if pixels.itemsize == 1 and palette.max() > 255 else palette)[pixels]
    # tifffile reports min-is-white for a missing tag too, and raw panel images often have none.
    elif page.tags.valueof("PhotometricInterpretation") == 0 and pixels.dtype.kind == "u":
        pixels = (2**page.bitspersample - 1) - pixels
    return _grey(pixels, path)


def _check_pages(pages: list[Any], path: Path) -> None:
    first, size = pages[0], path.stat().st_size
    for page in pages:
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{path} has mixed image sizes or types: page {page.index + 1} is {page.shape} {page.dtype} "
                f"and the first is {first.shape} {first.dtype}; save the projections alone"
            )
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        needed = np.prod(page.shape, dtype=float) * page.bitspersample / 8 if page.compression == 1 else 0
        if end > size or needed > sum(page.databytecounts):
            raise InputError(f"{path} is truncated: it declares more pixels than it holds; copy it again")


def open_tiff(path: Path) -> Stack:
    with decoding(path), tifffile.TiffFile(path) as file:
        check_scan_size(len(file.pages), 1, 1)
        pages: list[Any] = [page for page in file.pages if not page.aspage().is_reduced]
        _check_pages(pages, path)
        first, numbers = pages[0], [page.index for page in pages]
        shape, dtype = (first.imagelength, first.imagewidth), np.dtype(first.dtype)
        # Past 4 GB ImageJ writes one page's header, then all the pixels.
        count = int((file.imagej_metadata or {}).get("images", 1)) if len(pages) == 1 else len(pages)
        packed, start, stored = count > len(pages), first.dataoffsets[0], dtype.newbyteorder(file.byteorder)
        # Three or four grey views saved in one call become the colour planes of one page.
        planar = first.samplesperpixel > 1 and first.planarconfig == 2
    if planar:
        raise InputError(f"{path} has colour planes; save the projections as plain grey images")
    step = shape[0] * shape[1]
    if packed and start + count * step * dtype.itemsize > path.stat().st_size:
        raise InputError(f"{path} is truncated: it declares {count} images but holds fewer; copy it again")

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with tifffile.TiffFile(path) as file:
            for index in indices:
                with decoding(path):
                    page = file.pages[numbers[0 if packed else index]]
                    if packed:
                        offset = start + index * step * dtype.itemsize
                        pixels = np.fromfile(path, stored, step, offset=offset).reshape(shape)
                    else:
                        pixels = _page_pixels(page, path)
                    pixels = _as_tagged(pixels, page, path)
                yield pixels.astype(dtype, copy=False)

    return Stack(count, shape, dtype, read, (path,))
