"""All that exists only to reproduce the paper."""
