"""A hash of the source that the fused kernels are compiled from, to tell when a cache is stale.

The files of the model's terms are left out: `WeakForm.formula` stands for those, wherever they are.
"""

import hashlib
from importlib import resources

_SOURCES: dict[str, str | tuple[str, ...]] = {
    "schemes/spectral/kernels": "",
    "schemes/spectral": ("etdrk4.", "weak_form.", "operators."),
    "support": "symbols.",
}  # for each folder, the prefixes of the file names that count


def digest() -> str:
    """The SHA-256 of the kernels' source files as they are now, or '' if they cannot be read."""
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
