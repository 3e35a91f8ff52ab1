"""What a table means, whether it came from a file or from memory."""
