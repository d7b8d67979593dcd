"""Road and rail networks: their links, routes, costs and counts."""
