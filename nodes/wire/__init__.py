"""What crosses the network: messages, the manifest and notes. None of it is trusted."""
