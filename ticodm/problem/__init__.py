"""The validated problem that crosses from files to mathematics."""
