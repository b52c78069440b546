"""A report as a PDF for counsel. Checking a PDF does not load the library that draws one."""
