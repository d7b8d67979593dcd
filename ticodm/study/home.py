"""`SNAKEFILE`, for workflows that use ticodm's as a module. The manual offers it by this name."""

from pathlib import Path

# Where the Snakefile, its rules and the default configuration are.

PACKAGE = Path(__file__).parent.parent

# A wheel carries them inside the package; a checkout has them beside it.
HOME = PACKAGE / "packaged" if (PACKAGE / "packaged").is_dir() else PACKAGE.parent
SNAKEFILE = HOME / "Snakefile"


# `SNAKEFILE`, for workflows that use ticodm's as a module. The manual offers it by this name.
