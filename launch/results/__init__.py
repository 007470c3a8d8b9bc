"""What a run leaves behind: decoded signals, tables, scores and the report."""
