"""The socket server, dispatch and scheduling."""
