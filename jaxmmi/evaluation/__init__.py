"""Error rates, paired tests and reports."""
