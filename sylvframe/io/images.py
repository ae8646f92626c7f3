"""Image files. Pillow is an optional extra, and only the first rank needs it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sylvframe.errors import InputError
from sylvframe.io.guards import blaming
from sylvframe.io.writing import replacing
from sylvframe.parallel.ranks import Array, Ranks

_DEEP = ("I", "F")  # the first letters of Pillow's modes of more than eight bits
# Pillow converts without a word what a format cannot hold, so these are what each is known to.
_HOLDS = {
    "PNG": {"uint8", "uint16", "opacity"},
    "TIFF": {"uint8", "uint16", "int32", "float32", "opacity"},
    "WEBP": {"uint8", "opacity"},
    "JPEG": {"uint8"},
    "BMP": {"uint8"},
    "PPM": {"uint8", "uint16"},
}
_SETTINGS: dict[str, dict[str, Any]] = {"JPEG": {"quality": 95}, "WEBP": {"lossless": True}}


@dataclass(frozen=True)
class Picture:
    pixels: Array
    """Rows, columns and perhaps three colours, upright, in the type of the file."""
    opacity: Array | None
    colour_profile: bytes | None

    @classmethod
    def read(cls, path: Path) -> Picture:
        Image = _pillow()
        from PIL.ImageOps import exif_transpose

        with blaming(path):
            try:
                with Image.open(path) as stored:
                    # Cameras keep a preview as the second frame of an MPO file.
                    if getattr(stored, "n_frames", 1) > 1 and stored.format != "MPO":
                        raise InputError(f"it holds {stored.n_frames} images, not one")
                    image = exif_transpose(stored)
            except Image.UnidentifiedImageError:
                raise InputError("it is no image in a format that Pillow knows") from None
            except Image.DecompressionBombError as error:
                raise InputError(str(error)) from None
            profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
            if image.mode.startswith(_DEEP):
                if image.has_transparency_data:
                    raise InputError("transparency is read only at a depth of eight bits")
                pixels = np.asarray(image)
                short = stored.format in ("PNG", "PPM") and image.mode == "I"  # widened by Pillow
                return cls(pixels.astype("u2" if short else pixels.dtype.name), None, profile)
            opacity = image.convert("RGBA").getchannel("A") if image.has_transparency_data else None
            image = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
            return cls(np.asarray(image), opacity and np.asarray(opacity), profile)

    def write(self, path: Path, pixels: Array) -> None:
        """Other `pixels`, with this picture's depth, opacity and colour profile."""
        with replacing(path, Ranks()) as temporary:
            self._save(pixels, temporary, format_of(path))

    def require_writable(self, path: Path) -> None:
        needs = {self.pixels.dtype.name, *(["opacity"] if self.opacity is not None else [])}
        if lacking := needs - _HOLDS[format_of(path)]:
            raise InputError(f"cannot write {path}: the format holds no {min(lacking)}; try .tiff")

    def _save(self, pixels: Array, target: Path, kind: str) -> None:
        if np.issubdtype(self.pixels.dtype, np.integer):
            limits = np.iinfo(self.pixels.dtype)
            pixels = np.clip(np.rint(pixels), limits.min, limits.max)
        pixels = pixels.astype(self.pixels.dtype)
        pixels = pixels if self.opacity is None else np.dstack([pixels, self.opacity])
        profile = {"icc_profile": self.colour_profile} if self.colour_profile else {}
        _pillow().fromarray(pixels).save(target, kind, **_SETTINGS.get(kind, {}), **profile)


def format_of(path: Path) -> str:
    """Pillow's name for the format that the suffix asks for."""
    kind = _pillow().registered_extensions().get(path.suffix.lower())
    if kind not in _HOLDS:
        suffixes = ".png, .tiff, .jpg, .webp, .bmp, .pgm or .ppm"
        raise InputError(f"cannot write {path}: the name must end in {suffixes}")
    return str(kind)


def _pillow() -> Any:
    try:
        from PIL import Image
    except ImportError as error:
        raise InputError(f"image files need Pillow, as in pip install Pillow: {error}") from error
    return Image
