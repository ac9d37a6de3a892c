"""Readers for CSV, TSV and xlsx tables, in the many forms in which people save them."""
