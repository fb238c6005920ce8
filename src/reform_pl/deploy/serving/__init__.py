"""A policy behind openpi's websocket protocol. `client` and `wire` import nothing that needs torch."""
