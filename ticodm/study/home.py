"""Where the Snakefile, its rules and the default configuration are.

The manual offers `SNAKEFILE` by this name, for workflows that use ticodm's as a module.
"""

from pathlib import Path

PACKAGE = Path(__file__).parent.parent

# A wheel carries them inside the package; a checkout has them beside it.
HOME = PACKAGE / "packaged" if (PACKAGE / "packaged").is_dir() else PACKAGE.parent
SNAKEFILE = HOME / "Snakefile"
