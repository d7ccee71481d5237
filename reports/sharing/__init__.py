"""The report that is fit to pass on. Its sections are the usual ones, and see only a copy of what is allowed."""
