"""Tables: the `Table` type, the reader of delimited text, and parsers of headings and cells."""
