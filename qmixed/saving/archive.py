"""The saved file: a ZIP archive of JSON and NumPy arrays, with no pickle inside."""

import io
import json
import os
import uuid
import zipfile
import zlib
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qmixed.exceptions import InputError
from qmixed.saving.encoding import Encoder, decode
from qmixed.saving.migrations import FORMAT_VERSION, migrate
from qmixed.saving.stored import restore
from qmixed.version import __version__


def write(fit: object, path: str | PathLike[str]) -> None:
    """Save `fit`, if it can be read back. A failure leaves whatever was at `path` untouched."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {os.fspath(path)!r}: the folder {str(target.parent)!r} does not exist."
        )
    encoder = Encoder()
    document = {
        "format": "qmixed",
        "format_version": FORMAT_VERSION,
        "qmixed_version": __version__,
        "fit": encoder(fit),
    }
    partial = target.with_name(f".qmixed-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            if target.exists():  # The file holds data, so replacing it must not widen who can read it.
                partial.chmod(target.stat().st_mode)
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", json.dumps(document, allow_nan=False, separators=(",", ":")))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        try:
            read(partial)
        except InputError as error:
            raise InputError(
                f"The fit was not saved, since it could not be read back ({error.__cause__}). If its index "
                "or labels are of an unusual type, convert them to text and fit again."
            ) from error
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | PathLike[str]) -> object:
    """Return the object saved at `path`."""
    shown = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                document = json.loads(archive.read("fit.json"))
                if document["format"] != "qmixed":
                    raise ValueError("another program wrote it")
                if document["format_version"] > FORMAT_VERSION:
                    raise InputError(
                        f"{shown} has format version {document['format_version']}, from a newer qmixed "
                        f"({document['qmixed_version']}); this one reads up to {FORMAT_VERSION}. Upgrade "
                        "qmixed."
                    )

                def read_array(number: int) -> NDArray:
                    return np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)

                root = decode(document["fit"], read_array)
                migrate(root, document["format_version"])
                return restore(root)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            ValueError,
            TypeError,
            RuntimeError,
            AttributeError,
            ArithmeticError,
        ) as error:
            raise InputError(
                f"{shown} is not a saved qmixed fit, or is truncated or damaged ({error})."
            ) from error
