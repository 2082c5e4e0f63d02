"""Models of visits and of dropout, and their checks."""
