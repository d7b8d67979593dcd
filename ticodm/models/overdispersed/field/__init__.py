"""The Gaussian scatter of log intensity around the expected table."""
