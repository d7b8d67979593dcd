"""Data for the page's scripts, made small."""

import base64
import gzip
import json
from typing import Any


def pack(content: Any) -> str:
    """Gzipped JSON in base 64, which `unpack` in page/common.js reads."""
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=5, mtime=0)).decode()
