"""Policy mappings, which turn known parameters into pulls, and their values."""
