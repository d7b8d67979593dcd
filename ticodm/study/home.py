"""Where the Snakefile, its rules and the default configuration are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent

# A wheel carries them inside the package; a checkout has them beside it.
HOME = _PACKAGE / "packaged" if (_PACKAGE / "packaged").is_dir() else _PACKAGE.parent
SNAKEFILE = HOME / "Snakefile"
