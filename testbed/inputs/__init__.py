"""Files as people save them: text in any encoding, tables, YAML documents, units, and the fields of a schema."""
