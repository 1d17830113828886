"""`tune`: any structure, objective and specifications, on the checked search."""
