"""Reports on finished runs: pages, tables and charts."""
