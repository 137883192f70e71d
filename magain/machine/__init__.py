"""What the computer offers: cores, memory, and files that appear whole."""
