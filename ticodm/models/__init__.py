"""The models, each a sampler of tables or intensities."""
