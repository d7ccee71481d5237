"""What a notebook needs beyond the core: markets from sales, run folders, the report and tables for a paper."""
