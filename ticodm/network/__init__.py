"""Road and rail networks: their links, routes and counts."""
