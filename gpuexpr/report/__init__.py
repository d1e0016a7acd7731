"""One self-contained page per command, drawn from results."""
