"""The source that the kernels are compiled from, as it was when torchmix was imported.

The files of the terms are not among it: `WeakForm.formula` stands for those, wherever they are.
"""

import hashlib
from importlib import resources

_SOURCES: dict[str, str | tuple[str, ...]] = {
    "schemes/spectral/kernels": "",
    "schemes/spectral": ("etdrk4.", "weak_form.", "operators."),
    "support": "symbols.",
}  # the files of each folder whose names start so


def digest() -> str:
    """Of the files as they are now, in a folder or a zip file; '' if they cannot be read."""
    try:
        files = [
            file
            for folder, start in _SOURCES.items()
            for file in sorted(resources.files("torchmix").joinpath(folder).iterdir(), key=str)
            if file.name.startswith(start) and file.name.endswith((".py", ".pyc"))
        ]
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    except Exception:  # a zip file that is being replaced can raise nearly anything
        return ""


AT_IMPORT = digest()
