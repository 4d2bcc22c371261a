"""From a table to sequences: file or frame, cells, typed columns, order, examples, features."""
