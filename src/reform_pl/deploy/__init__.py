"""Using a trained policy: `Policy`, limits on its commands, exports and the server."""
