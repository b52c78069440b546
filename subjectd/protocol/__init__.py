"""Frames, typed messages and errors. No sockets."""
