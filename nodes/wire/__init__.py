"""What crosses the network: messages, their formats and the manifest. None of it is trusted."""
