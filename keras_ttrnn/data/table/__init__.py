"""From a table to sequences: file, cells, typed columns, order, examples, features."""
