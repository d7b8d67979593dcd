"""A study of several cities: its configuration and its steps, with no word of Snakemake."""
