"""From a table's clock columns to a start, a rate and each row's sample number."""
