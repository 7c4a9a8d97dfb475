"""The report: one page that says what to do, and what it will earn."""
