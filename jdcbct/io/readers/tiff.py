"""TIFF files. Opening one checks its header against its size, and reads no pixels."""

import contextlib
import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.damage import decoding
from jdcbct.io.readers.stack import Stack, grey_values


def _stored_pixels(page: Any, path: Path) -> np.ndarray:
    """A page's values as they are stored."""
    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
        with contextlib.suppress(ImportError):
            return page.asarray()
    from PIL import Image, UnidentifiedImageError  # it decodes LZW, for which tifffile needs imagecodecs

    try:
        image = Image.open(path)
    except UnidentifiedImageError:
        # Pillow lacks this compression or type of pixel. That is no damage if imagecodecs is missing.
        importlib.import_module("imagecodecs")
        raise
    with image:
        image.seek(page.index)
        pixels = np.asarray(image)
        # Pillow inverts by the tag at 8 bits, though not at 16.
        was_inverted = image.mode == "L" and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    return ~pixels if was_inverted else pixels


def _brightness(stored: np.ndarray, page: Any, path: Path) -> np.ndarray:
    """The grey values that a page shows, also where its stored values count down or index a palette."""
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        palette = page.colormap.T
        if stored.itemsize == 1 and palette.max() > 255:
            palette = palette >> 8
        return grey_values(palette[stored], path)
    # tifffile reports min-is-white for a missing tag too, and a panel's raw images often have none.
    counts_down = page.tags.valueof("PhotometricInterpretation") == tifffile.PHOTOMETRIC.MINISWHITE
    if counts_down and stored.dtype.kind == "u":
        full_scale = 2**page.bitspersample - 1
        return grey_values(full_scale - stored, path)
    return grey_values(stored, path)


def _is_whole(page: Any, file_bytes: int) -> bool:
    strips = zip(page.dataoffsets, page.databytecounts, strict=True)
    if max(start + length for start, length in strips) > file_bytes:
        return False
    if page.compression != tifffile.COMPRESSION.NONE:
        return True
    needed_bytes = np.prod(page.shape, dtype=float) * page.bitspersample / 8
    return bool(needed_bytes <= sum(page.databytecounts))


def _check_pages(pages: list[Any], path: Path) -> None:
    first = pages[0]
    file_bytes = path.stat().st_size
    for page in pages:
        if page.shape != first.shape or page.dtype != first.dtype:
            raise InputError(
                f"{path} has mixed image sizes or types: page {page.index + 1} is {page.shape} {page.dtype} "
                f"and the first is {first.shape} {first.dtype}; save the projections alone"
            )
        if not _is_whole(page, file_bytes):
            raise InputError(f"{path} is truncated: it declares more pixels than it holds; copy it again")
    # Three or four grey views that are saved in one call become the colour planes of one page.
    if first.samplesperpixel > 1 and first.planarconfig == tifffile.PLANARCONFIG.SEPARATE:
        raise InputError(f"{path} has colour planes; save the projections as plain grey images")


def open_tiff(path: Path) -> Stack:
    """Open the images in the TIFF file at `path`, without its thumbnails."""
    with decoding(path), tifffile.TiffFile(path) as file:
        check_scan_size(len(file.pages), 1, 1)
        pages: list[Any] = [page for page in file.pages if not page.aspage().is_reduced]
        _check_pages(pages, path)
        page_numbers = [page.index for page in pages]
        shape = (pages[0].imagelength, pages[0].imagewidth)
        dtype = np.dtype(pages[0].dtype)
        stored_type = dtype.newbyteorder(file.byteorder)
        pixels_start = pages[0].dataoffsets[0]
        count = len(pages)
        if count == 1 and file.imagej_metadata:
            count = int(file.imagej_metadata.get("images", 1))
    # Past 4 GB, ImageJ writes one page's header and then all the pixels.
    shares_one_header = count > len(pages)
    pixel_count = shape[0] * shape[1]
    image_bytes = pixel_count * dtype.itemsize
    if shares_one_header and pixels_start + count * image_bytes > path.stat().st_size:
        raise InputError(f"{path} is truncated: it declares {count} images but holds fewer; copy it again")

    def read_one(file: Any, index: int) -> np.ndarray:
        if shares_one_header:
            page = file.pages[page_numbers[0]]
            offset = pixels_start + index * image_bytes
            stored = np.fromfile(path, stored_type, pixel_count, offset=offset).reshape(shape)
        else:
            page = file.pages[page_numbers[index]]
            stored = _stored_pixels(page, path)
        return _brightness(stored, page, path)

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with tifffile.TiffFile(path) as file:
            for index in indices:
                with decoding(path):
                    pixels = read_one(file, index)
                yield pixels.astype(dtype, copy=False)

    return Stack(count=count, shape=shape, dtype=dtype, read=read, files=(path,))
